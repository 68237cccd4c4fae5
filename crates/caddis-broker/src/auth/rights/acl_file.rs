//! Mosquitto's `acl_file`.

use caddis_codec::wire::Quoted;

use super::{Effect, Rules, Whom};
use crate::config::ConfigError;
use crate::config::text::Listing;

pub(in crate::auth) fn read(listing: &Listing<'_>, rules: &mut Rules) -> Result<(), ConfigError> {
    let file = listing.path.file_name().unwrap_or_default().display();
    let mut user: Option<String> = None;
    listing.for_entries(|number, line| {
        let (keyword, rest) = first_word(line);
        let whom = match keyword {
            "user" | "topic" | "pattern" if rest.is_empty() => {
                return Err(format!("{keyword} needs something after it"));
            }
            "user" => {
                user = Some(rest.to_owned());
                return Ok(());
            }
            "topic" => user.as_deref().map_or(Whom::Anonymous, Whom::User),
            "pattern" => Whom::Everybody,
            // It is not quoted, since this may be the password file by mistake.
            _ => return Err("a line must start with user, topic, pattern or #".to_owned()),
        };
        let (effect, filter) = match first_word(rest) {
            (filter, "") => (Effect::ReadWrite, filter),
            ("read", filter) => (Effect::Read, filter),
            ("write", filter) => (Effect::Write, filter),
            ("readwrite", filter) => (Effect::ReadWrite, filter),
            ("deny", filter) => (Effect::Deny, filter),
            (other, _) => {
                return Err(format!(
                    "the access must be read, write, readwrite or deny, not {}",
                    Quoted(other)
                ));
            }
        };
        rules.add(
            whom,
            effect,
            filter,
            keyword == "pattern",
            format!("{} at {file}:{number}", Quoted(line)),
        )
    })
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace)
        .map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}
