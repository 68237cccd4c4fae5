//! From an address to a far broker that has accepted the bridge.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::{
    ConnAck, Connect, MAX_PACKET_SIZE, Packet, PacketType, Properties, Property, QoS, ReasonCode,
    Version, Will,
};
use tokio_rustls::rustls::ClientConfig;

use super::fault::{Fault, Verdict};
use super::lane::Capacity;
use super::wire::{Received, Wire};
use crate::config::{self, ConfigError, Destination, Limits, text};
use crate::pki::{ClientOptions, Leniency, client_settings};
use crate::transport::dial;

/// Mosquitto takes this many, and under 3.1.1 it cannot say so.
const WINDOW_BEFORE_5: u16 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    V5,
    /// 3.1.1 with Mosquitto's protocol level for bridges.
    Private,
    Plain,
}

impl Dialect {
    pub(super) fn version(self) -> Version {
        if self == Self::V5 { Version::V5 } else { Version::V3_1_1 }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let manner = if *self == Self::Private { " with try_private" } else { "" };
        write!(f, "MQTT {}{manner}", self.version())
    }
}

/// What was agreed with the far broker.
#[derive(Clone, Copy)]
pub(super) struct Negotiated {
    pub(super) dialect: Dialect,
    pub(super) session_present: bool,
    pub(super) keepalive: Duration,
    /// There if the far broker keeps the session for less time than it was asked to.
    pub(super) cut_expiry: Option<Duration>,
    pub(super) window: u16,
    pub(super) capacity: Capacity,
}

/// What the bridge's files held for one try, so that renewed ones are taken up by the next.
struct Credentials {
    password: Option<String>,
    tls: Option<Arc<ClientConfig>>,
}

impl Credentials {
    fn read(settings: &config::Bridge) -> Result<Self, ConfigError> {
        let password = match &settings.password_file {
            Some(path) => match text::read_secret(path)? {
                password if password.len() <= usize::from(u16::MAX) => Some(password),
                _ => return Err(ConfigError::new("is too long for a password").at(path.display())),
            },
            None => settings.password.clone().map(|password| password.0),
        };
        let identity = settings.cert.as_deref().zip(settings.key.as_deref());
        let has_tls = settings.destinations().iter().any(|far| far.scheme.has_tls());
        let leniency = Leniency {
            legacy: settings.legacy_certs,
            weak: settings.weak_certs,
            any_name: !settings.verify_name,
            ..Leniency::default()
        };
        let options = ClientOptions {
            leniency,
            lowest_version: settings.min_tls_version,
            alpn: &settings.alpn,
        };
        let tls = has_tls.then(|| client_settings(settings.ca.as_deref(), identity, &options));
        Ok(Self { password, tls: tls.transpose()?.map(Arc::new) })
    }
}

pub(super) struct Dialer {
    settings: Arc<config::Bridge>,
    client_id: String,
}

impl Dialer {
    pub(super) fn new(
        settings: &config::Bridge,
        cluster: &config::Cluster,
    ) -> Result<Self, ConfigError> {
        Credentials::read(settings)?;
        // In a cluster it must find its far session again, whichever node it runs on.
        let host = || gethostname::gethostname().display().to_string();
        let owner = if cluster.is_on() { cluster.name.clone() } else { host() };
        let client_id =
            settings.client_id.clone().unwrap_or_else(|| format!("{owner}.{}", settings.name));
        Ok(Self { settings: Arc::new(settings.clone()), client_id })
    }

    pub(super) fn settings(&self) -> &config::Bridge {
        &self.settings
    }

    /// Tries each dialect that the settings allow, the best first.
    pub(super) async fn connect(
        &self,
        destination: &Destination,
        limits: &Limits,
    ) -> Result<(Wire, Negotiated), Fault> {
        let settings = self.settings.clone();
        let reading = tokio::task::spawn_blocking(move || Credentials::read(&settings));
        let credentials = reading.await.map_err(|_| Fault::Shutdown)??;
        let older = if self.settings.try_private { Dialect::Private } else { Dialect::Plain };
        let mut dialect = if self.settings.mqtt == Version::V5 { Dialect::V5 } else { older };
        let mut retains_will = self.settings.send_retain;
        loop {
            let attempt = self.attempt(destination, (dialect, retains_will), &credentials, limits);
            let outcome = tokio::time::timeout(limits.connect_timeout, attempt).await;
            let outcome = outcome.map_err(|_| Fault::ConnectTimeout(limits.connect_timeout))?;
            let is_unsupported = matches!(&outcome, Err(Fault::Refused(verdict))
                if verdict.reason == ReasonCode::UNSUPPORTED_PROTOCOL_VERSION);
            dialect = match (dialect, &outcome) {
                // A bare close may be the network's doing, and must not cost messages their properties.
                (Dialect::V5, _) if is_unsupported => older,
                (_, Err(Fault::Refused(verdict)))
                    if verdict.reason == ReasonCode::RETAIN_NOT_SUPPORTED
                        && std::mem::take(&mut retains_will) =>
                {
                    dialect
                }
                (Dialect::Private, Err(Fault::Unanswered)) => Dialect::Plain,
                (Dialect::Private, _) if is_unsupported => Dialect::Plain,
                _ => return outcome,
            };
        }
    }

    async fn attempt(
        &self,
        destination: &Destination,
        (dialect, retains_will): (Dialect, bool),
        credentials: &Credentials,
        limits: &Limits,
    ) -> Result<(Wire, Negotiated), Fault> {
        let stream =
            dial(destination, credentials.tls.clone()).await.map_err(Fault::Unreachable)?;
        let mut far = Wire::new(stream, dialect.version(), limits.max_packet_size);
        let mut greeting = self.greeting(dialect, credentials, limits)?;
        greeting.will.iter_mut().for_each(|will| will.retain = retains_will);
        far.send(&Packet::Connect(Box::new(greeting)));
        let connack = match (far.next().await, far.unread()) {
            (Ok(Received::Packet(Packet::ConnAck(connack))), _) => connack,
            (Ok(Received::Packet(packet)), _) => {
                return Err(Fault::Unexpected(packet.packet_type()));
            }
            (Ok(Received::Unusable(..)), _) => return Err(Fault::Unexpected(PacketType::Publish)),
            // An older broker refuses 5.0 in its own form.
            (Err(Fault::BadPacket(_)), [0x20, 2, _, 1 | 0x84, ..] | [0x20, 3, _, 1, ..]) => {
                ConnAck { reason: ReasonCode::UNSUPPORTED_PROTOCOL_VERSION, ..ConnAck::default() }
            }
            (Err(Fault::Closed), _) => return Err(Fault::Unanswered),
            (Err(Fault::Network(error)), _) => {
                return Err(Fault::Unreachable(crate::transport::explain_dialing(error)));
            }
            (Err(fault), _) => return Err(fault),
        };
        if connack.reason.is_failure() {
            return Err(Fault::Refused(Verdict::new(connack.reason, &connack.properties)));
        }
        Ok((far, self.negotiated(dialect, &connack)))
    }

    fn greeting(
        &self,
        dialect: Dialect,
        credentials: &Credentials,
        limits: &Limits,
    ) -> Result<Connect, Fault> {
        let settings = &self.settings;
        let mut connect = Connect::new(dialect.version(), &self.client_id);
        connect.is_bridge = dialect == Dialect::Private;
        connect.clean_start = settings.clean_start;
        connect.keep_alive = u16::try_from(settings.keepalive.as_secs()).unwrap_or(u16::MAX);
        connect.username.clone_from(&settings.username);
        connect.password = credentials.password.clone().map(Into::into);
        connect.will = settings.remote_state_topic.clone().map(|topic| Will {
            topic,
            payload: "0".into(),
            ..Will::default()
        });
        // No Maximum Packet Size is given, since the far broker would then drop in silence.
        connect.properties = Properties::encode([
            Property::SessionExpiryInterval(self.session_expiry()),
            Property::ReceiveMaximum(limits.receive_maximum),
        ])?;
        Ok(connect)
    }

    fn session_expiry(&self) -> u32 {
        let usual = if self.settings.clean_start { 0 } else { u32::MAX };
        self.settings
            .session_expiry
            .map_or(usual, |span| span.as_secs().try_into().unwrap_or(usual))
    }

    fn negotiated(&self, dialect: Dialect, connack: &ConnAck) -> Negotiated {
        let settings = &self.settings;
        let usual_window = if dialect == Dialect::V5 { u16::MAX } else { WINDOW_BEFORE_5 };
        let mut negotiated = Negotiated {
            dialect,
            session_present: connack.session_present,
            keepalive: Duration::from_secs(settings.keepalive.as_secs()),
            cut_expiry: None,
            window: settings.max_inflight.unwrap_or(usual_window),
            capacity: Capacity {
                max_qos: QoS::ExactlyOnce,
                retains: settings.send_retain,
                max_packet_size: settings.max_packet_size.unwrap_or(MAX_PACKET_SIZE),
            },
        };
        let capacity = &mut negotiated.capacity;
        for property in connack.properties.iter() {
            match property {
                Property::ServerKeepAlive(seconds @ 1..) => {
                    negotiated.keepalive = Duration::from_secs(seconds.into());
                }
                Property::ReceiveMaximum(count) => negotiated.window = negotiated.window.min(count),
                Property::MaximumQoS(level) => {
                    capacity.max_qos = QoS::from_u8(level).unwrap_or(QoS::AtMostOnce);
                }
                Property::RetainAvailable(flag) => capacity.retains &= flag != 0,
                Property::SessionExpiryInterval(seconds) if seconds < self.session_expiry() => {
                    negotiated.cut_expiry = Some(Duration::from_secs(seconds.into()));
                }
                Property::MaximumPacketSize(size) => {
                    capacity.max_packet_size = capacity.max_packet_size.min(size as usize);
                }
                _ => {}
            }
        }
        negotiated
    }
}
