//! `caddis token`: making a signed device token.

use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use caddis_broker::Config;
use caddis_broker::internal::{DeviceKeys, device_token, parse_device_key, split_device};
use caddis_codec::wire::Quoted;
use clap::Args;

use crate::failure::{Failure, print};
use crate::settings::from_file_and_variables;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The device, whose user name is PRODUCT and whose client id is DEVICE
    #[arg(value_name = "PRODUCT/DEVICE")]
    device: String,
    /// Take the key from the device key file that these settings name [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE", group = "source")]
    config: Option<PathBuf>,
    /// Take the key from this device key file
    #[arg(long, value_name = "FILE", group = "source")]
    key_file: Option<PathBuf>,
    /// The key itself, which other users of this machine may then see
    #[arg(long, value_name = "BASE64", group = "source")]
    key: Option<String>,
    /// How long the token is good for
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = humantime::parse_duration)]
    valid_for: Duration,
    /// When it expires, in Unix seconds
    #[arg(long, value_name = "SECONDS", conflicts_with = "valid_for")]
    expires_at: Option<u64>,
    /// The hash to sign with
    #[arg(long, default_value = "sha256", value_parser = ["sha256", "sha1", "md5"])]
    method: String,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let usage = |words: &str| Failure::Usage(words.to_owned());
    let (product, device) = split_device(&arguments.device)
        .ok_or_else(|| usage("name the device as PRODUCT/DEVICE"))?;
    let key = match &arguments.key {
        Some(key) => parse_device_key(key).ok_or_else(|| usage("--key must be base64"))?,
        None => {
            let path = match arguments.key_file.clone() {
                None => {
                    from_file_and_variables(arguments.config.clone(), Config::default())?
                        .auth
                        .device_key_file
                }
                given => given,
            };
            let path = path.ok_or_else(|| {
                usage("give --key-file, --key, or settings with auth.device_key_file")
            })?;
            let missing = || {
                usage(&format!("{} has no key for {}", path.display(), Quoted(&arguments.device)))
            };
            DeviceKeys::load(&path)?.key(product, device).ok_or_else(missing)?.to_vec()
        }
    };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let expiry = arguments.expires_at.unwrap_or(now.saturating_add(arguments.valid_for).as_secs());
    let token = device_token(product, device, &key, expiry, &arguments.method)
        .ok_or_else(|| usage("unknown method"))?;
    print(&format!("{token}\n"))
}
