//! Corrections to the generated OpenAPI document.

use utoipa::openapi::{OpenApi, RefOr, Schema};

/// A request type that denies unknown fields gets a closed schema. A response that adds fields to
/// it is described with `allOf`, which nothing could satisfy if that schema stayed closed.
pub(super) fn open_extended_schemas(document: &mut OpenApi) {
    let Some(components) = &mut document.components else { return };
    let parts = components.schemas.values().flat_map(|schema| match schema {
        RefOr::T(Schema::AllOf(all)) => all.items.as_slice(),
        _ => &[],
    });
    let name = |part: &RefOr<Schema>| match part {
        RefOr::Ref(reference) => reference.ref_location.rsplit('/').next().map(str::to_owned),
        RefOr::T(_) => None,
    };
    for name in parts.filter_map(name).collect::<Vec<_>>() {
        if let Some(RefOr::T(Schema::Object(object))) = components.schemas.get_mut(&name) {
            object.additional_properties = None;
        }
    }
}
