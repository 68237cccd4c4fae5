//! What the lists have in common.

use caddis_codec::topic;

use super::ApiError;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
/// A page ends once it has this many bytes.
pub(super) const PAGE_BYTES: usize = 4 * 1024 * 1024;

pub(super) fn page_size(limit: Option<usize>) -> Result<usize, ApiError> {
    let size = Some(limit.unwrap_or(DEFAULT_PAGE)).filter(|size| (1..=MAX_PAGE).contains(size));
    size.ok_or_else(|| ApiError::field("limit", format_args!("must be from 1 to {MAX_PAGE}")))
}

pub(super) fn checked_filter(filter: Option<String>) -> Result<String, ApiError> {
    let filter = filter.unwrap_or_else(|| "#".to_owned());
    topic::validate_filter(&filter).map_err(|error| ApiError::field("filter", error))?;
    if topic::split_shared(&filter).is_some() {
        return Err(ApiError::field("filter", "is shared, and so matches no retained message"));
    }
    Ok(filter)
}

/// Text to look for, in any letter case.
pub(super) struct Search(String);

impl Search {
    pub(super) fn new(text: Option<&str>) -> Self {
        Self(text.unwrap_or_default().to_lowercase())
    }

    pub(super) fn finds(&self, text: &str) -> bool {
        match self.0.as_bytes() {
            [] => true,
            // It runs for each publish while topics are watched, so the usual case copies nothing.
            wanted if wanted.len() <= 64 && text.is_ascii() => {
                text.as_bytes().windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(wanted))
            }
            _ => text.to_lowercase().contains(&self.0),
        }
    }
}
