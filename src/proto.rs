//! The generated gRPC messages, clients and servers.

tonic::include_proto!("cstp.cache.v1");

/// The encoded descriptors of the API, for reflection and transcoding.
pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptor.bin"));
