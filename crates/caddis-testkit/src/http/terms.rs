//! The words that several routes share.

use caddis_broker::internal::ApiError;
use caddis_codec::PacketType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Direction;

/// Which way a packet goes.
#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Direction)]
pub(super) enum Way {
    ToBroker,
    ToClient,
}

impl From<Way> for Direction {
    fn from(way: Way) -> Self {
        match way {
            Way::ToBroker => Self::ToBroker,
            Way::ToClient => Self::ToClient,
        }
    }
}

impl From<Direction> for Way {
    fn from(direction: Direction) -> Self {
        match direction {
            Direction::ToBroker => Self::ToBroker,
            Direction::ToClient => Self::ToClient,
        }
    }
}

/// The field `packet`: the name of a packet type, in either case.
pub(super) fn packet_type(name: Option<&str>) -> Result<Option<PacketType>, ApiError> {
    let find = |name: &str| {
        let found = (1..=15)
            .filter_map(PacketType::from_u8)
            .find(|known| known.to_string().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            ApiError::field("packet", "must be the name of a packet type, such as PUBACK")
        })
    };
    name.map(find).transpose()
}
