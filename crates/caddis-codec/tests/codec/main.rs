//! The codec against the standards: literal bytes, tables of rules, and seeded random input.

#![allow(clippy::unwrap_used)]

mod encoding;
mod examples;
mod explaining;
mod framing;
mod generate;
mod invariants;
mod leniency;
mod malformed;
mod packets;
mod properties;
mod reasons;
mod seeded;
mod support;
mod topics;
