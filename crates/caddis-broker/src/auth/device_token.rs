//! Signed device tokens: a password that names a device and an expiry, with an HMAC under that device's key.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use caddis_codec::wire::Quoted;
use foldhash::HashMap;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use subtle::ConstantTimeEq;

use super::secret::hmac;
use super::{Login, Proof};
use crate::config::text::Listing;
use crate::config::{ConfigError, from_base64};
use crate::message::Identity;

const VERSION: &str = "2018-10-31";
const FIELDS: [&str; 5] = ["version", "res", "et", "method", "sign"];

/// The keys, by product and device.
#[doc(hidden)]
pub struct DeviceKeys(HashMap<(String, String), Vec<u8>>);

impl DeviceKeys {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::read(&Listing::read(path)?)
    }

    pub(super) fn read(listing: &Listing<'_>) -> Result<Self, ConfigError> {
        let mut keys = HashMap::default();
        listing.for_entries(|_, line| {
            // A line is not quoted, since it holds a key.
            let shape = "a line must be product/device:key, with the key in base64";
            let (name, key) = line.rsplit_once(':').ok_or(shape)?;
            let (product, device) = split_device(name.trim()).ok_or(shape)?;
            match keys.insert(
                (product.to_owned(), device.to_owned()),
                parse_device_key(key).ok_or(shape)?,
            ) {
                Some(_) => Err(format!("the device {} is listed twice", Quoted(name))),
                None => Ok(()),
            }
        })?;
        Ok(Self(keys))
    }

    pub fn key(&self, product: &str, device: &str) -> Option<&[u8]> {
        self.0.get(&(product.to_owned(), device.to_owned())).map(Vec::as_slice)
    }

    pub(super) fn proofs(&self) -> impl Iterator<Item = Proof> {
        self.0.iter().map(|((product, device), key)| proof(product, device, key))
    }

    /// Nothing if the password is no token at all. `now` is the Unix time.
    pub(super) fn check(
        &self,
        product: &str,
        device: &str,
        password: &str,
        now: Duration,
    ) -> Option<Result<Login, String>> {
        password.contains("sign=").then(|| {
            let verdict = self.verify(product, device, password, now);
            verdict.map_err(|why| format!("the device token {why}"))
        })
    }

    fn verify(
        &self,
        product: &str,
        device: &str,
        token: &str,
        now: Duration,
    ) -> Result<Login, &'static str> {
        let [version, res, et, method, sign] =
            parse(token).ok_or("does not have version, res, et, method and sign, once each")?;
        if version != VERSION {
            return Err("has a version other than 2018-10-31");
        }
        if res != resource(product, device) {
            return Err("is not for this user name and client id");
        }
        let key = self.key(product, device);
        let expected = signature(key.unwrap_or_default(), &res, &et, &method)
            .ok_or("has a method other than md5, sha1 and sha256")?;
        let is_right = from_base64::<Vec<u8>>(&sign).unwrap_or_default().ct_eq(&expected);
        let key = key.ok_or("is for a device that auth.device_key_file does not list")?;
        if !bool::from(is_right) {
            return Err("has a wrong signature");
        }
        let expiry =
            Duration::from_secs(et.parse().map_err(|_| "has an expiry that is no number")?);
        let lasts = expiry.checked_sub(now).filter(|left| !left.is_zero()).ok_or("has expired")?;
        Ok(Login {
            identity: Identity::Proven(product.into()),
            proof: Some(proof(product, device, key)),
            lasts: Some(lasts),
        })
    }
}

fn proof(product: &str, device: &str, key: &[u8]) -> Proof {
    Proof::of(("device", product, device, key))
}

#[doc(hidden)]
pub fn split_device(name: &str) -> Option<(&str, &str)> {
    name.split_once('/').filter(|(product, device)| !product.is_empty() && !device.is_empty())
}

#[doc(hidden)]
pub fn parse_device_key(text: &str) -> Option<Vec<u8>> {
    from_base64(text.trim()).filter(|key: &Vec<u8>| !key.is_empty())
}

/// The values in the order of `FIELDS`. A `+` stays one, since it can only be base64 that was not escaped.
fn parse(token: &str) -> Option<[Cow<'_, str>; 5]> {
    let mut values = [const { None }; 5];
    for field in token.split('&') {
        let (name, value) = field.split_once('=')?;
        let slot = &mut values[FIELDS.iter().position(|known| *known == name)?];
        if slot.replace(percent_decode_str(value).decode_utf8().ok()?).is_some() {
            return None;
        }
    }
    let [version, res, et, method, sign] = values;
    Some([version?, res?, et?, method?, sign?])
}

fn resource(product: &str, device: &str) -> String {
    format!("products/{product}/devices/{device}")
}

fn signature(key: &[u8], res: &str, et: &str, method: &str) -> Option<Vec<u8>> {
    let sign = match method {
        "md5" => hmac::<md5::Md5>,
        "sha1" => hmac::<sha1::Sha1>,
        "sha256" => hmac::<sha2::Sha256>,
        _ => return None,
    };
    Some(sign(key, [et, method, res, VERSION].join("\n").as_bytes()))
}

/// Nothing for an unknown method. `expiry` is in Unix seconds.
#[doc(hidden)]
pub fn device_token(
    product: &str,
    device: &str,
    key: &[u8],
    expiry: u64,
    method: &str,
) -> Option<String> {
    const ESCAPED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    let (res, et) = (resource(product, device), expiry.to_string());
    let sign = STANDARD.encode(signature(key, &res, &et, method)?);
    let fields = FIELDS.iter().zip([VERSION, &res, &et, method, &sign]);
    Some(
        fields
            .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, ESCAPED)))
            .collect::<Vec<_>>()
            .join("&"),
    )
}
