//! Runs `culvert` in an agent's pod, through the API server. A node may be compromised, so what
//! it prints is bounded.

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::{AttachParams, AttachedProcess};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::discovery::{AGENT_CONTAINER, AgentPod, api_error, is_forbidden};
use super::remote::Remote;
use crate::model::text::printable;

const MAX_OUTPUT: usize = 16 << 20;
/// The limit for standard error, and for one line of a stream.
const MAX_LINE: usize = 64 << 10;
const MAX_REASON: usize = 500;
const PIPE: usize = 16 << 10;

/// The command was refused as bad usage, which for a well-formed one means an older release.
#[derive(Debug, thiserror::Error)]
#[error("its agent is of an earlier release: {0}")]
pub(super) struct Unsupported(String);

pub(super) struct Output {
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

pub(super) enum Line {
    Stdout(String),
    Stderr(String),
}

/// A running command. Dropping it closes the connection, and with it the command's input.
pub(super) struct Process(AttachedProcess);

impl Remote {
    /// Runs a command to its end in the first of a node's agents in which it succeeds.
    pub(super) async fn run(&self, agents: &[AgentPod], args: &[String]) -> Result<Output> {
        let attempts = async {
            let mut first_error = None;
            for agent in agents {
                match async { self.start(agent, args, false).await?.output().await }.await {
                    Ok(output) => return Ok(output),
                    Err(error) => first_error = first_error.or(Some(error)),
                }
            }
            Err(first_error.unwrap_or_else(|| self.no_agent()))
        };
        self.within_timeout(attempts).await
    }

    pub(super) fn no_agent(&self) -> anyhow::Error {
        anyhow!("it has no agent's pod in the namespace {}", self.agent_namespace)
    }

    pub(super) async fn within_timeout<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let timed_out = |_| anyhow!("no answer in {:?}, the --node-timeout", self.timeout);
        tokio::time::timeout(self.timeout, work).await.map_err(timed_out)?
    }

    /// Starts a command. With `stdin`, its input stays open for as long as the connection does.
    pub(super) async fn start(
        &self,
        agent: &AgentPod,
        args: &[String],
        stdin: bool,
    ) -> Result<Process> {
        if let Some(reason) = &agent.stopped {
            bail!("{reason}");
        }
        let params = AttachParams::default().container(AGENT_CONTAINER).stdin(stdin);
        let params = params.max_stdout_buf_size(PIPE).max_stderr_buf_size(PIPE);
        let command: Vec<_> = ["culvert".to_owned()].into_iter().chain(args.to_vec()).collect();
        let namespace = &self.agent_namespace;
        let pods = Api::<Pod>::namespaced(self.client.clone(), namespace);
        match pods.exec(&agent.name, command, &params).await.map_err(api_error) {
            Ok(process) => Ok(Process(process)),
            // Without the pod's name, the reason is the same for every node.
            Err(error) if is_forbidden(&error) => Err(anyhow!(
                "you need `get` and `create` on pods/exec in the namespace {namespace}: {}",
                error.to_string().replace(&format!(" \"{}\"", agent.name), "")
            )),
            Err(error) => Err(anyhow!(printable(format!("{error:#}").as_bytes(), MAX_REASON))),
        }
    }
}

impl Process {
    fn pipes(&mut self) -> Result<[impl AsyncRead + Unpin + use<>; 2]> {
        let pipes = self.0.stdout().zip(self.0.stderr());
        pipes.map(Into::into).context("the command's output is already taken")
    }

    async fn output(mut self) -> Result<Output> {
        let [stdout, stderr] = self.pipes()?;
        let (stdout, stderr) = tokio::try_join!(read(stdout, MAX_OUTPUT), read(stderr, MAX_LINE))?;
        self.finish(&stderr).await?;
        Ok(Output { stdout, stderr })
    }

    /// The lines of both outputs, as they come.
    pub(super) fn lines(&mut self) -> Result<impl Stream<Item = Result<Line>> + Unpin + use<>> {
        let framed = |pipe| FramedRead::new(pipe, LinesCodec::new_with_max_length(MAX_LINE));
        let [stdout, stderr] = self.pipes()?.map(framed);
        let both = futures::stream::select(
            stdout.map(|line| line.map(Line::Stdout)),
            stderr.map(|line| line.map(Line::Stderr)),
        );
        Ok(both.map(|line| line.map_err(|error| anyhow!("its answer is unreadable: {error}"))))
    }

    /// Succeeds if the command did. Output that ends without a status may be cut short.
    pub(super) async fn finish(mut self, stderr: &[u8]) -> Result<()> {
        let status = self.0.take_status().context("the command's status is already taken")?;
        let status = status.await.context("the connection ended before the command did")?;
        if status.status.as_deref() == Some("Success") {
            return Ok(());
        }
        let mut lines = stderr.split(|byte| *byte == b'\n');
        let own = lines.find_map(|line| line.strip_prefix(b"error: "));
        let message = status.message.unwrap_or_else(|| "the command failed".into());
        let message = printable(own.unwrap_or(message.as_bytes()), MAX_REASON);
        let mut causes = status.details.and_then(|all| all.causes).into_iter().flatten();
        let code = causes.find(|cause| cause.reason.as_deref() == Some("ExitCode"));
        match code.and_then(|cause| cause.message).as_deref() {
            Some("2") => Err(Unsupported(message).into()),
            _ => Err(anyhow!(message)),
        }
    }
}

async fn read(pipe: impl AsyncRead + Unpin, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    pipe.take(limit as u64 + 1).read_to_end(&mut bytes).await?;
    ensure!(bytes.len() <= limit, "its answer is over {} KiB", limit >> 10);
    Ok(bytes)
}
