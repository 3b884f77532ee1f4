//! The file that holds the account of cost and gain.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use engine::account::Stored;
use serde::{Deserialize, Serialize};

use super::State;

const VERSION: u32 = 1;
/// Several times what the bounded account can fill.
const MAX_BYTES: u64 = 8 << 20;

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    #[serde(flatten)]
    account: Stored,
}

impl State {
    pub fn account(&self) -> PathBuf {
        self.folder.join("account.json")
    }

    /// Without it, every source is taken to pay until it has lost again.
    pub fn load_account(&self) -> Stored {
        let load = |path: &Path| {
            ensure!(path.metadata()?.len() <= MAX_BYTES, "it is too large");
            let File { version, account } = serde_json::from_slice(&fs::read(path)?)?;
            ensure!(version == VERSION, "it has the unknown version {version}");
            Ok(account)
        };
        let named =
            |path: &Path| load(path).with_context(|| format!("cannot use {}", path.display()));
        self.read(&self.account(), named).unwrap_or_default()
    }

    pub fn save_account(&self, account: Stored) -> Result<()> {
        let json = serde_json::to_vec(&File {
            version: VERSION,
            account,
        })?;
        store::atomic::write(&self.account(), &json, 0o600)
            .with_context(|| format!("cannot write {}", self.account().display()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn version_1_opens_whole() {
        let (folder, fixture) = (
            tempfile::tempdir().unwrap(),
            include_str!("account-v1.json"),
        );
        let state = State::at(folder.path());
        fs::write(state.account(), fixture).unwrap();
        state.save_account(state.load_account()).unwrap();
        let saved: Value = serde_json::from_slice(&fs::read(state.account()).unwrap()).unwrap();
        assert_eq!(saved, serde_json::from_str::<Value>(fixture).unwrap());
    }
}
