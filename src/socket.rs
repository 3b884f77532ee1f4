//! The argument of every command that talks to the agent.

use std::path::PathBuf;

#[derive(Debug, clap::Args)]
pub struct SocketArg {
    /// The agent's socket
    #[arg(long = "socket", id = "socket", value_name = "PATH", default_value = agent::DEFAULT_SOCKET)]
    pub path: PathBuf,
}
