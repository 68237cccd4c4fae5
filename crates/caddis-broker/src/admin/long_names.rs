//! Ids and topics may have 65,535 bytes. That is too long for a URL, a page or the history.

use std::borrow::Cow;
use std::collections::VecDeque;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::{Admin, ApiError};

const MAX_WHOLE: usize = 300;
const KEPT_START: usize = 256;
const MAX_BOOKMARKS: usize = 64;

fn fingerprint(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(text)[..12])
}

/// A long text as its start and a fingerprint of the whole.
pub(super) fn clip(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_WHOLE {
        return text.into();
    }
    let end = (0..=KEPT_START).rfind(|end| text.is_char_boundary(*end)).unwrap_or(0);
    format!("{}…{}", &text[..end], fingerprint(text)).into()
}

impl Admin {
    /// The id of the session that `id` names, whole or clipped.
    pub(super) fn whole_id(&self, id: String) -> String {
        let (Some((start, _)), true) = (id.rsplit_once('…'), id.len() > KEPT_START) else {
            return id;
        };
        let mut candidates = Vec::new();
        self.router().visit_sessions(|whole, _, _| {
            candidates.extend(whole.starts_with(start).then(|| whole.clone()));
        });
        candidates.iter().find(|whole| clip(whole) == id).map_or(id, ToString::to_string)
    }
}

/// The places in lists that are too long to hand out.
#[derive(Default)]
pub(super) struct Bookmarks(Mutex<VecDeque<(String, String)>>);

impl Bookmarks {
    /// The `next` of a page.
    pub(super) fn mark(&self, place: String) -> String {
        if place.len() <= 4 * MAX_WHOLE {
            return BASE64_URL_SAFE_NO_PAD.encode(place);
        }
        let (mark, mut kept) = (format!("~{}", fingerprint(&place)), self.0.lock());
        kept.retain(|(other, _)| *other != mark);
        kept.truncate(MAX_BOOKMARKS - 1);
        kept.push_front((mark.clone(), place));
        mark
    }

    /// Empty without a mark.
    pub(super) fn place(&self, mark: Option<&str>) -> Result<String, ApiError> {
        let mark = mark.unwrap_or_default();
        let kept =
            self.0.lock().iter().find(|(other, _)| other == mark).map(|(_, place)| place.clone());
        kept.or_else(|| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(mark).ok()?).ok())
            .ok_or_else(|| ApiError::field("after", "is not the next of a recent page"))
    }
}
