//! Several nodes as one broker. NATS does all that is distributed; docs/architecture.md says how.

mod clients;
mod commits;
mod dispatch;
mod idle;
pub(crate) mod links;
pub(crate) mod log;
mod members;
mod metrics;
mod monitor;
mod nats;
mod node;
mod placement;
mod relay;
mod roles;
mod routing;
mod status;
mod transfer;
mod volume;

pub(crate) use clients::Core;
pub(crate) use node::Node;
pub(crate) use roles::{Host, run};
pub(crate) use status::Status;
pub use transfer::{Progress, cluster_status, export_cluster, import_cluster};

use crate::config::{Cluster, ConfigError};

/// Finds what is wrong with the settings' files, with no server.
pub(crate) fn check_files(settings: &Cluster) -> Result<(), ConfigError> {
    settings.urls().take(1).try_for_each(|url| nats::check_files(settings, &url).map(drop))
}
