//! A gRPC client of the server under test.

use cstp_cache::internal::proto::decisions_client::DecisionsClient;
use tonic::transport::Channel;

use crate::{client::BEARER, process::Process};

pub async fn decisions(server: &Process) -> DecisionsClient<Channel> {
    DecisionsClient::new(Channel::from_shared(server.url()).unwrap().connect().await.unwrap())
}

pub fn with_token<T>(message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert("authorization", BEARER.parse().unwrap());
    request
}
