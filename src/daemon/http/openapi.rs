//! The API's description in OpenAPI 3.1, made from the types that it sends and takes.

use std::collections::BTreeMap;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::error::Error;
use super::queries::{EventsQuery, Named, NewPath, Optimize, Place, TableQuery, WhyQuery};
use crate::api::bgp::NeighborRow;
use crate::api::channel::ChannelRow;
use crate::api::pce::{
    AdjacencyRow, JoinRow, LinkRow, OriginRow, PceStatus, RouterRow, SessionRow, TreeRow,
};
use crate::api::traffic::{DrainProgress, Optimization};
use crate::api::{Status, Step, Table};

/// Those that a PCE has.
pub const TABLES: [(&str, Table); 9] = [
    ("pce", Table::Pce),
    ("paths", Table::Paths),
    ("groups", Table::Groups),
    ("sources", Table::Sources),
    ("topology", Table::Topology),
    ("links", Table::Links),
    ("channels", Table::Channels),
    ("bgp", Table::Bgp),
    ("config", Table::Config),
];

#[derive(JsonSchema)]
#[expect(
    dead_code,
    reason = "it is written a page at a time, and only described whole"
)]
struct Topology {
    routers: Vec<RouterRow>,
    adjacencies: Vec<AdjacencyRow>,
}

struct Description {
    /// What is sent and what is taken differ in which fields are required.
    replies: SchemaGenerator,
    requests: SchemaGenerator,
    paths: BTreeMap<String, Map<String, Value>>,
}

fn as_json(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

impl Description {
    fn reply<T: JsonSchema>(&mut self) -> Value {
        as_json(self.replies.subschema_for::<T>().to_value())
    }

    /// Returns the operation, to be added to.
    fn operation<Reply: JsonSchema>(
        &mut self,
        method: &str,
        name: &str,
        summary: &str,
    ) -> &mut Value {
        let mut operation = json!({
            "operationId": format!("{method}-{name}"),
            "summary": summary,
            "responses": {
                "200": { "description": "Done.", "content": self.reply::<Reply>() },
                "default": { "description": "Refused.", "content": self.reply::<Error>() },
            },
        });
        if method != "get" {
            operation["security"] = json!([{ "token": [] }]);
        }
        self.paths
            .entry(format!("/api/v1/{name}"))
            .or_default()
            .entry(method)
            .or_insert(operation)
    }

    fn with_query<Query: JsonSchema, Reply: JsonSchema>(
        &mut self,
        method: &str,
        name: &str,
        summary: &str,
    ) -> &mut Value {
        let query = Query::json_schema(&mut self.requests).to_value();
        let required = query["required"].as_array().cloned().unwrap_or_default();
        let parameters = query["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
            json!({ "name": name, "in": "query", "required": required.contains(&json!(name)), "schema": schema })
        });
        let operation = self.operation::<Reply>(method, name, summary);
        operation["parameters"] = parameters.collect();
        operation
    }

    fn with_body<Body: JsonSchema, Reply: JsonSchema>(
        &mut self,
        name: &str,
        summary: &str,
    ) -> &mut Value {
        let content = as_json(self.requests.subschema_for::<Body>().to_value());
        let operation = self.operation::<Reply>("post", name, summary);
        operation["requestBody"] = json!({ "required": true, "content": content });
        operation
    }

    fn table<Reply: JsonSchema>(&mut self, name: &str, summary: &str) {
        self.with_query::<TableQuery, Reply>("get", name, summary);
    }
}

pub fn description() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| it.definitions_path = "/components/schemas".into());
    let mut api = Description {
        replies: settings.clone().for_serialize().into_generator(),
        requests: settings.for_deserialize().into_generator(),
        paths: BTreeMap::new(),
    };
    api.operation::<Status<PceStatus>>("get", "status", "What is wrong, and how the PCE is doing.");
    api.operation::<Map<String, Value>>("get", "openapi.json", "This description.");
    api.table::<Vec<SessionRow>>("pce", "The routers' sessions.");
    api.table::<Vec<TreeRow>>("paths", "Each tree at each ingress.");
    api.table::<Vec<JoinRow>>("groups", "Who has joined what.");
    api.table::<Vec<OriginRow>>("sources", "Where the sources are.");
    api.table::<Topology>("topology", "The routers, and what each bit stands for.");
    api.table::<Vec<LinkRow>>(
        "links",
        "Each direction of each link: its state, protection and load.",
    );
    api.table::<Vec<ChannelRow>>("channels", "Each channel's name, rates and loss.");
    api.table::<Vec<NeighborRow>>("bgp", "The BGP-LS sessions.");
    api.table::<Map<String, Value>>(
        "config",
        "The config that runs, without the content of any key file.",
    );
    api.with_query::<WhyQuery, Vec<Step>>(
        "get",
        "why",
        "Follows a flow's packets, up to the first thing that stops them.",
    );
    let events = api.with_query::<EventsQuery, String>(
        "get",
        "events",
        "Server-sent events, each a JSON object with time, level, event and its own fields.",
    );
    events["responses"]["200"]["content"] =
        json!({ "text/event-stream": { "schema": { "type": "string" } } });

    let responses = &mut api
        .with_body::<NewPath, Vec<TreeRow>>("paths", "Sends a flow to some routers.")["responses"];
    let trees = responses
        .as_object_mut()
        .and_then(|all| all.shift_remove("200"))
        .unwrap_or_default();
    for (code, meaning) in [
        ("201", "Its trees are up."),
        (
            "202",
            "It is kept, and served when it can be. A tree's `problem` says why not yet.",
        ),
    ] {
        responses[code] = json!({ "description": meaning, "content": trees["content"] });
    }
    api.with_query::<Named, String>("delete", "paths", "Deletes a path that was added.");
    api.with_body::<Place, DrainProgress>(
        "drains",
        "Starts to empty a router of transit, or the links between two.",
    );
    api.with_query::<Place, DrainProgress>("get", "drains", "How far a drain has come.");
    api.with_query::<Place, String>("delete", "drains", "Ends a drain.");
    api.with_body::<Optimize, Optimization>(
        "optimize",
        "Starts to move trees to the best that they could be.",
    )["requestBody"]["required"] = false.into();
    api.operation::<Optimization>("get", "optimize", "How far that has come.");

    let mut schemas = api.replies.take_definitions(true);
    schemas.extend(api.requests.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": { "title": "bier-pce", "version": env!("CARGO_PKG_VERSION") },
        "paths": api.paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
}
