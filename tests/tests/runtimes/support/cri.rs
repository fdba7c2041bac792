//! A blocking client for the container runtime's CRI socket.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use culvert_tests::TIMEOUT;
use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic_prost::ProstCodec;

pub struct Cri {
    channel: Channel,
    executor: Runtime,
}

impl Cri {
    pub fn connect(socket: PathBuf) -> Result<Self> {
        let executor = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let dial = tower::service_fn(move |_| {
            let socket = socket.clone();
            async move { UnixStream::connect(socket).await.map(TokioIo::new) }
        });
        let endpoint = Endpoint::from_static("http://localhost").timeout(TIMEOUT);
        Ok(Self { channel: executor.block_on(endpoint.connect_with_connector(dial))?, executor })
    }

    /// Calls a method of the runtime service. An error holds the runtime's message.
    pub fn call<A>(&self, method: &str, request: impl Message + 'static) -> Result<A>
    where
        A: Message + Default + 'static,
    {
        let path = format!("/runtime.v1.RuntimeService/{method}").parse()?;
        let mut grpc = Grpc::new(self.channel.clone());
        self.executor.block_on(async {
            grpc.ready().await?;
            let answer = grpc.unary(tonic::Request::new(request), path, ProstCodec::default());
            Ok(answer
                .await
                .map_err(|status| anyhow!("{method}: {}", status.message()))?
                .into_inner())
        })
    }
}
