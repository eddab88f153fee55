//! A caching sidecar for CSTP decision servers.
