//! Puts the console's markup, style and scripts together into one page.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crossrec_schemas::signals::SIGNALS;
use serde_json::{Value, json};
use std::sync::LazyLock;

const MODULES: &[(&str, &str)] = &[
    ("asking.js", include_str!("asking.js")),
    ("copying.js", include_str!("copying.js")),
    ("elements.js", include_str!("elements.js")),
    ("form.js", include_str!("form.js")),
    ("item.js", include_str!("item.js")),
    ("main.js", include_str!("main.js")),
    ("reasons.js", include_str!("reasons.js")),
    ("results.js", include_str!("results.js")),
    ("rules.js", include_str!("rules.js")),
    ("server.js", include_str!("server.js")),
    ("status.js", include_str!("status.js")),
    ("user.js", include_str!("user.js")),
    ("view.js", include_str!("view.js")),
];

pub static PAGE: LazyLock<String> = LazyLock::new(page);

/// The page carries its modules in an import map, each under the name `console/FILE`.
///
/// Routes of their own would not do: a browser asks for a module with an `Origin` and without a key, which is refused
/// behind a proxy that passes its own `Host` on. This way, a page also never meets the modules of another release.
fn page() -> String {
    let mut imports = serde_json::Map::new();
    let signals = format!("export const SIGNALS = {};\n", json!(SIGNALS));
    for (name, source) in MODULES.iter().copied().chain([("signals.js", signals.as_str())]) {
        // The last line names the module in the browser's debugger.
        let encoded = BASE64_STANDARD.encode(format!("{source}//# sourceURL={name}\n"));
        let url = format!("data:text/javascript;base64,{encoded}");
        imports.insert(format!("console/{name}"), Value::String(url));
    }
    let import_map = json!({"imports": imports});
    let markup = include_str!("page.html");
    let style = include_str!("style.css");
    format!(
        "{markup}<style>\n{style}</style>\n\
         <script type=\"importmap\">{import_map}</script>\n\
         <script type=\"module\">import \"console/main.js\";</script>\n"
    )
}
