//! The MQTT client of `caddis pub`, `sub` and `import retained`.

mod endpoint;
mod flags;
mod link;
mod output;
mod publish;
mod subscribe;
mod window;

pub(crate) use endpoint::{Endpoint, Login, parse_url};
pub(crate) use link::{ANSWER_TIMEOUT, Link, explained};
pub(crate) use publish::Pub;
pub(crate) use subscribe::Sub;
pub(crate) use window::Window;
