//! The AUTH exchange, at CONNECT and on re-authentication (section 4.12).

use std::sync::Arc;

use bytes::Bytes;
use caddis_codec::{Auth, Packet, Property, ReasonCode};

use super::Common;
use crate::auth::{Answer, AuthFuture, AuthMethod, AuthRequest, AuthStep, Login, Outcome};
use crate::events::{CloseCause, Peer};
use crate::session::Output;

pub(super) struct Exchange {
    method: Arc<dyn AuthMethod>,
    /// Without its data, kept for re-authentication.
    request: AuthRequest,
    stage: Stage,
}

enum Stage {
    Working(AuthFuture),
    Challenged(Answer),
    Complete,
}

pub(super) enum Progress {
    Challenge(Bytes),
    Accepted(Bytes, Login),
}

impl Exchange {
    pub(super) fn open(
        common: &Common,
        name: &str,
        username: Option<String>,
        data: &[u8],
    ) -> Result<Box<Self>, CloseCause> {
        let method = common
            .services
            .access
            .method(name, common.listener)
            .ok_or_else(|| CloseCause::UnknownAuthMethod(name.to_owned()))?;
        let request = AuthRequest {
            client_id: common.client_id().to_owned(),
            username,
            address: match common.peer {
                Peer::Network(address) => Some(address),
                Peer::Unix(_) | Peer::InProcess => None,
            },
            data: Bytes::new(),
            is_reauthentication: false,
        };
        let work =
            method.start(AuthRequest { data: Bytes::copy_from_slice(data), ..request.clone() });
        Ok(Box::new(Self { method, request, stage: Stage::Working(work) }))
    }

    pub(super) fn method_name(&self) -> &str {
        self.method.name()
    }

    pub(super) fn is_complete(&self) -> bool {
        matches!(self.stage, Stage::Complete)
    }

    pub(super) fn work(&mut self) -> Option<&mut AuthFuture> {
        match &mut self.stage {
            Stage::Working(work) => Some(work),
            _ => None,
        }
    }

    /// Takes an AUTH from a client, whose CONNECT may not have named a method.
    pub(super) fn receive(exchange: &mut Option<Box<Self>>, auth: &Auth) -> Result<(), CloseCause> {
        let Some(exchange) = exchange else {
            return Err(CloseCause::Violation(
                "AUTH from a client whose CONNECT named no method [MQTT-4.12.0-7]",
            ));
        };
        let (mut same_method, mut data) = (false, Bytes::new());
        for property in auth.properties.iter() {
            match property {
                Property::AuthenticationMethod(name) => {
                    same_method = name == exchange.method_name()
                }
                Property::AuthenticationData(bytes) => data = Bytes::copy_from_slice(bytes),
                _ => {}
            }
        }
        if !same_method {
            return Err(CloseCause::Violation(
                "AUTH must name the method that the CONNECT named [MQTT-4.12.0-5]",
            ));
        }
        let work = match (std::mem::replace(&mut exchange.stage, Stage::Complete), auth.reason) {
            (Stage::Challenged(answer), ReasonCode::CONTINUE_AUTHENTICATION) => answer(data),
            (Stage::Complete, ReasonCode::REAUTHENTICATE) => exchange.method.start(AuthRequest {
                data,
                is_reauthentication: true,
                ..exchange.request.clone()
            }),
            _ => {
                return Err(CloseCause::Violation(
                    "this AUTH has no place in the exchange [MQTT-4.12.0-3]",
                ));
            }
        };
        exchange.stage = Stage::Working(work);
        Ok(())
    }

    pub(super) fn finish(&mut self, step: AuthStep) -> Result<Progress, CloseCause> {
        match step.0 {
            Outcome::Refuse(cause) => Err(cause),
            Outcome::Accept(data, login) => {
                self.stage = Stage::Complete;
                Ok(Progress::Accepted(data, login))
            }
            Outcome::Challenge(data, answer) => {
                self.stage = Stage::Challenged(answer);
                Ok(Progress::Challenge(data))
            }
        }
    }

    pub(super) fn put(
        &self,
        common: &Common,
        reason: ReasonCode,
        data: &[u8],
        output: &mut Output,
    ) -> Result<(), CloseCause> {
        let all = [
            Property::AuthenticationMethod(self.method_name()),
            Property::AuthenticationData(data),
        ];
        let properties = &all[..if data.is_empty() { 1 } else { 2 }];
        common.put_fitting(properties, properties.len(), output, |properties| {
            Packet::Auth(Auth { reason, properties })
        })
    }
}
