use std::sync::Arc;

use crate::auth::Gate;
use crate::events::{Observer, Peer};
use crate::transport::{Files, Stream};

/// The test kit's hold on a broker. One without a harness runs none of this.
#[doc(hidden)]
pub trait Harness: Observer + Gate {
    /// Gets between the broker and a new client.
    fn interpose(self: Arc<Self>, stream: Box<dyn Stream>, peer: Peer) -> Box<dyn Stream>;

    /// The certificates and keys that it has made up for the listeners.
    fn files(&self) -> Files;

    /// More routes for the admin API.
    #[cfg(feature = "admin")]
    fn routes(self: Arc<Self>, _control: crate::handle::Control) -> crate::admin::Routes {
        crate::admin::Routes::new()
    }
}
