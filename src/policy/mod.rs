pub mod cstp;
