//! Settings from `CADDIS_<TABLE>__<KEY>` variables.

use std::ffi::OsString;

use caddis_codec::wire::Quoted;
use toml::Value;

use super::error::nearest;
use super::{BRIDGES, Config, ConfigError, LISTENERS, RULES, USERS};

impl Config {
    /// Overrides each key that has a `CADDIS_<TABLE>__<KEY>` variable among `variables`, which are
    /// usually `std::env::vars_os()`. Empty values and all other names are ignored.
    pub fn apply_env(
        &mut self,
        variables: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<(), ConfigError> {
        let keys = self.keys();
        for (name, text) in variables {
            let (name, text): (OsString, OsString) = (name.into(), text.into());
            let Some(name) = name.to_str().filter(|name| name.starts_with("CADDIS_")) else {
                continue;
            };
            let named = |(table, key): &&(&str, &str)| {
                format!("CADDIS_{table}__{key}").to_uppercase() == name
            };
            if let Some((table, key)) = keys.iter().find(named) {
                let text = text.to_str().ok_or_else(|| "is not UTF-8".to_owned());
                text.and_then(|text| self.set_from_text(table, key, text.trim())).map_err(
                    |problem| ConfigError::new(format!("{table}.{key} {problem}")).at(name),
                )?;
            }
        }
        Ok(())
    }

    /// A warning for each of these that looks like a setting and is none. `others` are good too.
    #[doc(hidden)]
    pub fn doubt_variables(
        variables: impl IntoIterator<Item = (String, String)>,
        others: &[&str],
    ) -> Vec<String> {
        let of_keys =
            Self::default().keys().into_iter().map(|(table, key)| format!("{table}__{key}"));
        let others = others.iter().map(|name| name.trim_start_matches("CADDIS_").to_lowercase());
        let known: Vec<String> = others.chain(of_keys).collect();
        let doubt = |(name, value): (String, String)| {
            let rest = name.to_lowercase().strip_prefix("caddis_")?.to_owned();
            // Kubernetes sets these for a service that is called caddis.
            let is_a_link = rest.split('_').any(|word| word == "service" || word == "port")
                && !rest.contains("__");
            let is_address = is_a_link && (rest != "port" || value.contains("://"));
            if is_address
                || rest.starts_with("test_")
                || (known.contains(&rest) && name == name.to_uppercase())
            {
                return None;
            }
            let table = rest.split('_').next().unwrap_or_default();
            let near = known.iter().find(|it| it.split("__").nth(1) == Some(&rest));
            let advice = match near.or_else(|| nearest(&rest, &known, |it| it)) {
                _ if rest == "port" || table == LISTENERS => {
                    "; listeners are set by CADDIS_LISTEN, or in the file".to_owned()
                }
                _ if [USERS, RULES, BRIDGES].contains(&table) => {
                    format!("; [[{table}]] can be set only in the file")
                }
                Some(near) => format!("; the nearest is CADDIS_{}", near.to_uppercase()),
                None => String::new(),
            };
            Some(format!("the variable {} is no setting, and is ignored{advice}", Quoted(&name)))
        };
        variables.into_iter().filter(|(_, value)| !value.is_empty()).filter_map(doubt).collect()
    }

    /// A variable has no types, so its text is tried as TOML and then as a bare string.
    fn set_from_text(&mut self, table: &str, key: &str, text: &str) -> Result<(), String> {
        let Some(table) = self.table_mut(table).filter(|_| !text.is_empty()) else {
            return Ok(());
        };
        let bare = Value::from(text);
        let typed = text.parse().unwrap_or_else(|_| bare.clone());
        table.set(key, &typed).or_else(|problem| table.set(key, &bare).map_err(|_| problem))
    }
}
