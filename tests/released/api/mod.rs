//! The public items of the three libraries, as rustdoc listed them, with all features on.
//!
//! Most of this is checked by the compiler. If it stops compiling, so would a user's program.

#![allow(clippy::type_complexity)]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// Public fields, with exactly these types.
macro_rules! fields {
    ($name:ident; $($field:ident: $type:ty),+ $(,)?) => {
        const _: fn(&mut $name) = |value| { $(let _: *mut $type = &raw mut value.$field;)+ };
    };
}

/// The same, of a struct that a user may build, so that a new field would break them.
macro_rules! all_fields {
    ($name:ident; $($field:ident: $type:ty),+ $(,)?) => {
        fields!($name; $($field: $type),+);
        const _: fn($($type),+) -> $name = |$($field),+| $name { $($field),+ };
    };
}

/// An enum that a user may match without a wildcard.
macro_rules! no_other_variants {
    ($name:ident, [$($variant:ident),+ $(,)?]) => {
        const _: fn($name) = |value| match value { $($name::$variant { .. } => {})+ };
    };
}

macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            check::<$type>()
        };
    };
}

mod broker;
mod codec;
mod config;
mod programs;
mod testkit;

trait Shared: Send + Sync + Unpin {}
impl<T: Send + Sync + Unpin> Shared for T {}

trait Inert: Shared + UnwindSafe + RefUnwindSafe {}
impl<T: Shared + UnwindSafe + RefUnwindSafe> Inert for T {}

trait Data: Inert + Clone + Debug + Eq {}
impl<T: Inert + Clone + Debug + Eq> Data for T {}

/// A future with this output, which a user may spawn.
fn gives<T>(_: impl Future<Output = T> + Send) {}
