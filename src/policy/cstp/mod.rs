mod method;
pub use method::ReadMethod;
