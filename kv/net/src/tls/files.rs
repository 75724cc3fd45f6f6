//! Where the certificates are.

use std::path::PathBuf;

#[derive(Debug, Clone, Default)]
pub(super) struct Files {
    pub(super) identity: Option<IdentityFiles>,
    pub(super) ca: Option<PathBuf>,
}

/// What this process shows to others.
#[derive(Debug, Clone)]
pub(super) struct IdentityFiles {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
}
