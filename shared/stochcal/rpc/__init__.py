"""gRPC stubs, the array codec, TLS, identity and the service runner."""
