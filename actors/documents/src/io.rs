//! All that a host's servers touch outside the mesh.

use std::sync::Arc;

use worldtree_outbound::origins::Origins;

use crate::disk::{SharedDisk, SystemDisk};
use crate::source::{FileMonitor, Monitor, OriginClient};

/// The disk, the monitor of sites' folders, and the way to origins.
#[derive(Clone)]
pub struct Io {
    pub(crate) disk: SharedDisk,
    pub(crate) monitor: Arc<dyn Monitor>,
    pub(crate) origins: Arc<dyn OriginClient>,
}

impl Io {
    /// The operating system's.
    pub fn system() -> Self {
        Self {
            disk: Arc::new(SystemDisk),
            monitor: Arc::new(FileMonitor::default()),
            origins: Arc::new(Origins::default()),
        }
    }
}
