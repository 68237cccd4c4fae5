//! The dashboard: plain files that are built into the binary, and served as they are.

const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! file_of {
    ($name:literal, $content_type:expr) => {
        (concat!("/dashboard/", $name), $content_type, include_str!($name))
    };
}

/// Each file's URL path, content type and text.
pub(super) const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    file_of!("icon.svg", "image/svg+xml"),
    file_of!("shell.css", CSS),
    file_of!("views.css", CSS),
    file_of!("widgets.css", CSS),
    file_of!("api.js", SCRIPT),
    file_of!("app.js", SCRIPT),
    file_of!("bans.js", SCRIPT),
    file_of!("changes.js", SCRIPT),
    file_of!("chart.js", SCRIPT),
    file_of!("client.js", SCRIPT),
    file_of!("clients.js", SCRIPT),
    file_of!("cluster.js", SCRIPT),
    file_of!("dialogs.js", SCRIPT),
    file_of!("dom.js", SCRIPT),
    file_of!("events.js", SCRIPT),
    file_of!("explain.js", SCRIPT),
    file_of!("format.js", SCRIPT),
    file_of!("forms.js", SCRIPT),
    file_of!("icons.js", SCRIPT),
    file_of!("json.js", SCRIPT),
    file_of!("live.js", SCRIPT),
    file_of!("login.js", SCRIPT),
    file_of!("overview.js", SCRIPT),
    file_of!("payload.js", SCRIPT),
    file_of!("plot.js", SCRIPT),
    file_of!("publish.js", SCRIPT),
    file_of!("retained.js", SCRIPT),
    file_of!("table.js", SCRIPT),
    file_of!("theme.js", SCRIPT),
    file_of!("topic.js", SCRIPT),
    file_of!("topics.js", SCRIPT),
    file_of!("tree.js", SCRIPT),
    file_of!("values.js", SCRIPT),
    file_of!("vitals.js", SCRIPT),
    file_of!("widgets.js", SCRIPT),
];
