//! Text that the standard lets a receiver close the connection for (sections 1.5.4 and 5.4.9).

use caddis_codec::{Property, wire};

use super::MessageRef;

pub(crate) const TOPIC: &str = "topic";

#[inline]
fn has_control_character(text: &str) -> bool {
    let is_disallowed = |c: char| {
        c.is_control() || ('\u{FDD0}'..='\u{FDEF}').contains(&c) || u32::from(c) & 0xFFFE == 0xFFFE
    };
    let is_plain = text.bytes().fold(true, |so_far, byte| so_far & (b' '..=b'~').contains(&byte));
    !is_plain && text.contains(is_disallowed)
}

impl MessageRef<'_> {
    /// The first part that has a control character or a noncharacter.
    #[inline]
    pub(crate) fn part_with_control_character(&self) -> Option<&'static str> {
        if has_control_character(self.topic) {
            return Some(TOPIC);
        }
        wire::properties(self.properties).find_map(|property| {
            let (part, texts) = match property {
                Property::ResponseTopic(text) => ("Response Topic", [text, ""]),
                Property::ContentType(text) => ("Content Type", [text, ""]),
                Property::UserProperty((name, value)) => ("User Property", [name, value]),
                _ => return None,
            };
            texts.into_iter().any(has_control_character).then_some(part)
        })
    }
}
