//! The HTTP API, as its OpenAPI document gives it. A schema's name is no part of it.

use super::*;

#[test]
fn routes_of_the_broker_remain() {
    let file = ConfigFile::new("admin.listen = '127.0.0.1:0'\nstorage.dir = 'data'");
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    assert_still_offered("routes.txt", &describe(&broker));
}

#[test]
fn routes_of_the_test_broker_remain() {
    assert_still_offered("test-routes.txt", &describe(&Broker::for_tests()));
}

/// Which way a value goes decides which changes to it break a caller.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    Request,
    Response,
}

struct Description<'a> {
    document: &'a Value,
    facts: Facts,
}

fn describe(broker: &Broker) -> Facts {
    let document = broker.api().get("/api/v1/openapi.json").expect(200);
    let mut description = Description { document: &document, facts: Facts::new() };
    for (path, methods) in members(&document["paths"]) {
        for (method, operation) in members(methods) {
            description.operation(&format!("{} {path}", method.to_uppercase()), operation);
        }
    }
    description.facts
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl Description<'_> {
    fn add(&mut self, place: &str, fact: &str) {
        self.facts.insert(format!("{place}: {fact}"));
    }

    fn operation(&mut self, route: &str, operation: &Value) {
        self.facts.insert(route.to_owned());
        for parameter in items(&operation["parameters"]) {
            let place = format!("{route} {} {}", text(&parameter["in"]), text(&parameter["name"]));
            if parameter["required"] != true {
                self.add(&place, "optional");
            }
            self.schema(&place, &parameter["schema"], Way::Request);
        }
        self.body(&format!("{route} body"), &operation["requestBody"], Way::Request);
        for (status, response) in members(&operation["responses"]) {
            self.facts.insert(format!("{route} {status}"));
            self.body(&format!("{route} {status}"), response, Way::Response);
        }
    }

    fn body(&mut self, place: &str, body: &Value, way: Way) {
        for (media_type, content) in members(&body["content"]) {
            self.add(place, media_type);
            self.schema(&format!("{place} $"), &content["schema"], way);
        }
    }

    fn schema(&mut self, place: &str, schema: &Value, way: Way) {
        if let Some(reference) = schema["$ref"].as_str() {
            return self.schema(place, self.document.pointer(&reference[1..]).unwrap(), way);
        }
        for part in ["allOf", "anyOf", "oneOf"].iter().flat_map(|key| items(&schema[key])) {
            self.schema(place, part, way);
        }
        // A response may stop being null, but not start.
        let kinds: Vec<_> =
            items(&schema["type"]).map(text).chain(schema["type"].as_str()).collect();
        for kind in kinds.iter().filter(|kind| way == Way::Request || **kind != "null") {
            self.add(place, kind);
        }
        for value in items(&schema["enum"]) {
            self.add(place, &format!("may be {value}"));
        }
        for (name, field) in members(&schema["properties"]) {
            let place = format!("{place}.{name}");
            match (way, items(&schema["required"]).any(|required| required == name)) {
                (Way::Request, false) => self.add(&place, "optional"),
                (Way::Response, true) if !may_be_null(field) => self.add(&place, "always"),
                _ => {}
            }
            self.schema(&place, field, way);
        }
        for (index, item) in items(&schema["prefixItems"]).enumerate() {
            self.schema(&format!("{place}[{index}]"), item, way);
        }
        for (key, step) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[key].is_object() {
                self.schema(&format!("{place}{step}"), &schema[key], way);
            }
        }
    }
}

fn may_be_null(schema: &Value) -> bool {
    schema["type"] == "null"
        || items(&schema["type"]).any(|kind| kind == "null")
        || items(&schema["oneOf"]).any(may_be_null)
}
