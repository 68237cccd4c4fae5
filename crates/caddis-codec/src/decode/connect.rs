//! CONNECT and CONNACK.

use super::{Reader, Trace};
use crate::explain::{count_bytes, show_data};
use crate::property::Place;
use crate::wire::{FixedHeader, Quoted};
use crate::{ConnAck, Connect, Error, PacketType, Properties, Property, QoS, Version, Will};
use crate::{rule, topic};

struct ConnectFlags {
    clean_start: bool,
    /// The will's QoS and RETAIN flag.
    will: Option<(QoS, bool)>,
    username: bool,
    password: bool,
}

impl ConnectFlags {
    fn show(&self, version: Version) -> String {
        let clean = match (self.clean_start, version) {
            (true, Version::V5) => "clean start",
            (true, _) => "clean session",
            (false, _) => "resume session",
        };
        let mut words = vec![clean.to_owned()];
        if let Some((qos, retain)) = self.will {
            words.push(format!("{}will at QoS {qos}", if retain { "retained " } else { "" }));
        }
        words.extend(self.username.then(|| "user name".to_owned()));
        words.extend(self.password.then(|| "password".to_owned()));
        words.join(", ")
    }
}

impl<T: Trace> Reader<'_, T> {
    pub(super) fn connect(&mut self, header: FixedHeader) -> Result<Connect, Error> {
        let is_bridge;
        (self.version, is_bridge) = self.protocol()?;
        header.check(self.version)?;
        let flags = self.connect_flags()?;

        let start = self.at();
        let keep_alive = self.two_bytes("Keep Alive")?;
        self.note(start, "Keep Alive", || match keep_alive {
            0 => "0 (off)".to_owned(),
            seconds => format!("{seconds} s"),
        });

        let properties = self.connect_properties()?;
        self.require("Client Identifier", rule::CLIENT_ID_MISSING)?;
        let client_id = self.text_field("Client Identifier", |_| Ok(()))?.to_owned();
        let will = flags.will.map(|(qos, retain)| self.will(qos, retain)).transpose()?;
        let mut connect = Connect {
            is_bridge,
            clean_start: flags.clean_start,
            keep_alive,
            will,
            properties,
            ..Connect::new(self.version, client_id)
        };
        if flags.username && !self.may_stop_early() {
            self.require("User Name", rule::USER_NAME_MISSING)?;
            connect.username = Some(self.text_field("User Name", |_| Ok(()))?.to_owned());
        }
        if flags.password && !self.may_stop_early() {
            self.require("Password", rule::PASSWORD_MISSING)?;
            let start = self.at();
            let password = self.binary("Password")?;
            self.note(start, "Password", || count_bytes(password.len()));
            connect.password = Some(self.keep(password));
        }
        Ok(connect)
    }

    /// MQTT 3.1 lets a packet end before the credentials that its flags announce.
    fn may_stop_early(&self) -> bool {
        self.version == Version::V3_1 && self.is_done()
    }

    /// The version, and whether the level has Mosquitto's mark for a bridge.
    pub(crate) fn protocol(&mut self) -> Result<(Version, bool), Error> {
        let name = self.text_field("Protocol Name", |name| {
            let known = Version::ALL.iter().any(|version| version.protocol_name() == name);
            if known { Ok(()) } else { Err((rule::PROTOCOL_NAME, "is neither MQTT nor MQIsdp")) }
        })?;
        const FIELD: &str = "Protocol Level";
        let start = self.at();
        let level = self.byte(FIELD)?;
        let is_bridge = matches!(level, 0x83 | 0x84);
        let plain_level = if is_bridge { level & 0x7F } else { level };
        let named = |version: &Version| {
            version.protocol_name() == name && version.protocol_level() == plain_level
        };
        let Some(version) = Version::ALL.into_iter().find(named) else {
            let problem = format!("{level} of {} is not MQTT 3.1, 3.1.1 or 5.0", Quoted(name));
            return Err(self.error(rule::PROTOCOL_LEVEL, FIELD, start, problem));
        };
        self.note(start, FIELD, || {
            format!("MQTT {version}{}", if is_bridge { ", as a bridge" } else { "" })
        });
        Ok((version, is_bridge))
    }

    fn connect_flags(&mut self) -> Result<ConnectFlags, Error> {
        const FIELD: &str = "Connect Flags";
        let start = self.at();
        let byte = self.byte(FIELD)?;
        let bit = |index: u8| byte >> index & 1 != 0;
        let (has_will, will_retain, password, username) = (bit(2), bit(5), bit(6), bit(7));
        let will_qos = QoS::from_u8(byte >> 3 & 3);

        // MQTT 3.1 ignores the bits that it has no use for.
        let strict = self.version != Version::V3_1;
        let flaw = if strict && bit(0) {
            Some((rule::CONNECT_RESERVED, "have the reserved bit set"))
        } else if has_will && will_qos.is_none() {
            Some((rule::WILL_QOS, "give the will QoS 3"))
        } else if strict && !has_will && will_qos != Some(QoS::AtMostOnce) {
            Some((rule::WILL_QOS_UNUSED, "have a Will QoS but no will"))
        } else if strict && !has_will && will_retain {
            Some((rule::WILL_RETAIN_UNUSED, "have Will Retain but no will"))
        } else if password && !username && !self.is_v5() {
            Some((rule::PASSWORD_ALONE, "have a password but no user name"))
        } else {
            None
        };
        if let Some((rule, problem)) = flaw {
            return Err(self.error(rule, FIELD, start, problem));
        }

        let will = will_qos.filter(|_| has_will).map(|qos| (qos, will_retain));
        let flags = ConnectFlags { clean_start: bit(1), will, username, password };
        let version = self.version;
        self.note(start, FIELD, || flags.show(version));
        Ok(flags)
    }

    fn connect_properties(&mut self) -> Result<Properties, Error> {
        let (mut has_method, mut data_start) = (false, None);
        let place = Place::Packet(PacketType::Connect);
        let encoded = self.properties(place, |property, offset| match property {
            Property::AuthenticationMethod(_) => has_method = true,
            Property::AuthenticationData(_) => data_start = Some(offset),
            _ => {}
        })?;
        if let (false, Some(start)) = (has_method, data_start) {
            let problem = "comes without an Authentication Method";
            return Err(self.error(rule::AUTH_DATA_ALONE, "Authentication Data", start, problem));
        }
        Ok(Properties(self.keep(encoded)))
    }

    fn will(&mut self, qos: QoS, retain: bool) -> Result<Will, Error> {
        let properties = self.owned_properties(Place::Will)?;
        self.require("Will Topic", rule::WILL_MISSING)?;
        let topic = self.text_field("Will Topic", topic::check_will_topic)?.to_owned();
        self.require("Will Payload", rule::WILL_MISSING)?;
        let start = self.at();
        let payload = self.binary("Will Payload")?;
        self.note(start, "Will Payload", || show_data(payload));
        Ok(Will { topic, payload: self.keep(payload), qos, retain, properties })
    }

    pub(super) fn connack(&mut self) -> Result<ConnAck, Error> {
        const FIELD: &str = "Connect Acknowledge Flags";
        let start = self.at();
        let byte = self.byte(FIELD)?;
        // In MQTT 3.1 the whole byte is unused.
        let flags = if self.version == Version::V3_1 { 0 } else { byte };
        if flags > 1 {
            return Err(self.error(
                rule::CONNACK_RESERVED,
                FIELD,
                start,
                "have a reserved bit set",
            ));
        }
        let session_present = flags == 1;
        self.note(start, FIELD, || {
            if session_present { "session present" } else { "no session present" }.to_owned()
        });
        let reason = self.reason_code(PacketType::ConnAck)?;
        if session_present && reason.is_failure() {
            let problem = "have Session Present set on a refusal";
            return Err(self.error(rule::CONNACK_SESSION, FIELD, start, problem));
        }
        let properties = self.owned_properties(Place::Packet(PacketType::ConnAck))?;
        Ok(ConnAck { session_present, reason, properties })
    }
}
