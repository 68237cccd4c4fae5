//! The test kit's abilities under `/api/v1/test`.

mod authority;
mod faults;
mod records;
mod scene;
mod terms;
mod wait;

use caddis_broker::internal::Routes;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::stage::Stage;

pub(crate) fn routes(stage: Stage) -> Routes {
    OpenApiRouter::new()
        .routes(routes!(records::list_messages, records::clear_recording))
        .routes(routes!(records::list_packets))
        .routes(routes!(records::read_history))
        .routes(routes!(wait::wait_for))
        .routes(routes!(faults::list_faults, faults::add_fault, faults::clear_faults))
        .routes(routes!(faults::clear_fault))
        .routes(routes!(scene::go_down))
        .routes(routes!(scene::come_back))
        .routes(routes!(scene::read_clock, scene::advance_clock))
        .routes(routes!(scene::reset))
        .routes(routes!(authority::read_ca))
        .routes(routes!(authority::issue_certificate))
        .with_state(stage)
}
