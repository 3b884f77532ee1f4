//! What goes over the socket.

use serde::{Deserialize, Serialize};

use super::forget::{FolderId, Removed};

pub const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub version: u32,
    #[serde(flatten)]
    pub request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "lowercase")]
pub enum Request {
    Status,
    /// The connection goes on as a stream of [hints](crate::hints).
    Hint,
    /// A table of so many bytes follows.
    Push {
        bytes: u64,
    },
    /// So many bytes of absolute paths follow, each ended by NUL. They are to be removed from the
    /// state folder `state`, and from no other.
    Forget {
        bytes: u64,
        state: FolderId,
        /// They are patterns, as in an exclusion, and not plain paths.
        #[serde(default)]
        patterns: bool,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    pub ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<crate::Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removed: Option<Removed>,
    /// A `forget` was refused because this agent does not run on the state that it names.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub other_state: bool,
}
