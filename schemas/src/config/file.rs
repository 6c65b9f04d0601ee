//! `engine.json` as people write it. Its JSON Schema is generated from these types, with their comments.

use crate::query::placements::Placement;
use crate::query::{Repeats, Rule};
use crossrec_base::json::{Count, Duration, Id, Seed, Window};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// Crossrec's engine.json. Universal Recommender and Harness files load unchanged.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(title = "engine.json")]
pub struct EngineFile {
    pub storage: Option<Storage>,
    /// Without it, the embedded index answers queries.
    pub search: Option<Search>,
    pub datasource: Option<Section<DatasourceParams>>,
    /// For the item ranking algorithms.
    pub preparator: Option<Section<PreparatorParams>>,
    /// Only the first is used.
    pub algorithms: Option<Vec<AlgorithmSection>>,
    /// Harness's shape, instead of `algorithms`.
    pub algorithm: Option<AlgorithmParams>,
    /// Harness's name for `appName`.
    pub engine_id: Option<Id>,
    /// Harness's shape of `eventWindow`.
    pub dataset: Option<Dataset>,
    /// What `trainer tune` tries: lists of values by parameter, or a list of such objects.
    pub tune: Option<Value>,
    /// Stored queries by name, each with any variants for an experiment.
    pub placements: Option<BTreeMap<String, Placement>>,
    /// Where events and items come from. `trainer` syncs them before it trains.
    pub sources: Option<Vec<Source>>,
}

/// A database, a Delta table or some files, with the SQL that says what their rows mean.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with name and url")]
pub struct Source {
    /// Names the source in messages and in `trainer import --list`.
    pub name: String,
    /// `postgresql://` or `mysql://`, a Delta table, or a file, folder or pattern. `${VARIABLE}` is filled in.
    pub url: Option<String>,
    /// In place of `url`: names for several files or Delta tables, so that the SQL can join them.
    pub tables: Option<BTreeMap<String, String>>,
    /// A query in the database's own dialect, or else in DataFusion's over `source` or `tables`. It may use `$since`.
    pub sql: Option<String>,
    /// A file that holds the query.
    pub sql_file: Option<String>,
    /// The rows are the whole catalogue.
    #[serde(default)]
    pub items: bool,
    /// How far before the newest synced event a later sync looks. Default: 7 days.
    pub look_back: Option<Window>,
    /// How long a database may take to give all rows. Its query is then stopped, and the sync fails. Default: 1 hour.
    pub timeout: Option<Duration>,
    /// Flags of `trainer import` by name, such as `event`, `delimiter`, `encoding` and `skipBadRows`.
    #[serde(default)]
    pub options: Map<String, Value>,
    /// A note for people.
    pub comment: Option<String>,
}

/// URLs (`s3://`, `gs://` or `az://`), or paths relative to this file.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(expecting = "an object with events and model")]
pub struct Storage {
    /// Default: `data/<appName>/events`.
    pub events: Option<String>,
    /// Default: `data/<appName>/model`.
    pub model: Option<String>,
    /// Where answers to placements are logged. Default: beside the events.
    pub impressions: Option<String>,
}

/// An Elasticsearch or OpenSearch server. Credentials come from ES_API_KEY, or ES_USERNAME and ES_PASSWORD.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object with url")]
pub struct Search {
    pub url: String,
    /// A PEM file of a certificate authority to trust. ES_CA_CERT overrides it.
    pub ca_cert: Option<String>,
    /// For one search. Default: 5 seconds.
    pub timeout: Option<Duration>,
    /// Default: the server's own.
    pub shards: Option<Count>,
    /// Default: the server's own.
    pub replicas: Option<Count>,
    /// For Amazon OpenSearch Service: its region, such as eu-west-1. Requests are then signed with your AWS credentials.
    pub aws_region: Option<String>,
    /// Each document also holds the item's properties and its correlators' ids, for other programs to query.
    pub readable: Option<bool>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(expecting = "an object with params")]
#[schemars(rename = "{T}Section")]
pub struct Section<T> {
    pub params: Option<T>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object of parameters")]
pub struct DatasourceParams {
    /// Names the data.
    pub app_name: Option<Id>,
    /// Stands in for `appName`.
    pub app_id: Option<Id>,
    /// The indicators, if the algorithm names none.
    pub event_names: Option<Vec<String>>,
    /// Users with fewer primary events, repeats included, are left out of the counts. Default: 1.
    pub min_events_per_user: Option<Count>,
    pub event_window: Option<EventWindow>,
    /// Folds for `trainer eval`.
    pub eval_k: Option<Count>,
    /// Item ranking: the actions to read.
    pub actions: Option<Vec<String>>,
    pub attribute_names: Option<AttributeNames>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object with duration")]
pub struct EventWindow {
    /// Older usage events are ignored, and `trainer compact` removes them. Properties never age out.
    pub duration: Option<Window>,
    /// Repeats of a usage event count once, and `trainer compact` keeps only the newest.
    pub remove_duplicates: Option<bool>,
    /// `trainer compact` removes property events that later ones have overwritten.
    pub compress_properties: Option<bool>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(expecting = "an object with ttl")]
pub struct Dataset {
    pub ttl: Option<Window>,
}

/// Other names for entity types and properties.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object of names")]
pub struct AttributeNames {
    /// Default: `pio_user`. Plain `user` is always accepted.
    pub user: Option<String>,
    /// Default: `pio_item`. Plain `item` is always accepted.
    pub item: Option<String>,
    /// Default: `pio_itypes`.
    pub itypes: Option<String>,
    /// Default: `pio_starttime`.
    pub starttime: Option<String>,
    /// Default: `pio_rating`.
    pub rating: Option<String>,
    /// The actions to read, if `actions` is absent.
    #[serde(rename = "u2iActions")]
    pub user_to_item_actions: Option<Vec<String>>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(expecting = "an object of parameters")]
pub struct PreparatorParams {
    /// The rating of each action; null reads the event's own. Default: view 3, like 5, dislike 1, conversion 4, rate null.
    #[serde(default, deserialize_with = "crossrec_base::json::numbers_by_name")]
    pub actions: Option<BTreeMap<String, Option<f32>>>,
    pub conflict: Option<Conflict>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name and params")]
pub struct AlgorithmSection {
    pub name: Option<AlgorithmName>,
    pub params: Option<AlgorithmParams>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object of parameters")]
pub struct AlgorithmParams {
    /// Used if the datasource has none.
    pub app_name: Option<Id>,
    /// The first is the primary event, whose targets are recommended.
    pub event_names: Option<Vec<String>>,
    /// Instead of `eventNames`, with settings for each.
    pub indicators: Option<Vec<Indicator>>,
    /// Distinct targets kept per user and event type. Default: 500.
    pub max_events_per_event_type: Option<Count>,
    /// Correlators kept per item and event type. Default: 50.
    pub max_correlators_per_event_type: Option<Count>,
    pub scoring: Option<Scoring>,
    /// Ridge penalty of `learned` and `blended`. Default: 100.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub lambda: Option<f64>,
    /// Drives all sampling and random ranks.
    pub seed: Option<Seed>,
    pub recs_model: Option<RecsModel>,
    /// Orders items of equal score. Default: popular, and with `blended` recently popular.
    #[serde(alias = "backfills")]
    pub rankings: Option<Vec<Ranking>>,
    /// The older form of one ranking.
    pub backfill_field: Option<Ranking>,
    /// Events whose targets the user is never shown. Default: the primary event.
    #[serde(alias = "blacklist", alias = "blacklistIndicators")]
    pub blacklist_events: Option<Vec<String>>,
    /// Newest distinct targets per event type used in a query. Default: 100.
    pub max_query_events: Option<Count>,
    /// Results per query. Default: 20.
    pub num: Option<Count>,
    #[serde(alias = "userbias")]
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub user_bias: Option<f64>,
    #[serde(alias = "itembias")]
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_bias: Option<f64>,
    pub return_self: Option<bool>,
    /// Rules for every query.
    #[serde(alias = "rules")]
    pub fields: Option<Vec<Rule>>,
    /// The item property that holds the date from which it may be shown.
    pub available_date_name: Option<String>,
    /// The item property that holds the date from which it is no longer shown.
    pub expire_date_name: Option<String>,
    /// The item property for a `dateRange` that names none.
    pub date_name: Option<String>,
    /// The Elasticsearch alias. Default: `urindex`.
    pub index_name: Option<String>,

    /// Item ranking: compute similarities without ratings. Default: true.
    pub boolean_data: Option<bool>,
    pub item_similarity: Option<Measure>,
    /// Item ranking: trust a rating measure more when more users are common. Default: false.
    pub weighted: Option<bool>,
    /// Item ranking: the most similar of the user's items that enter a score. Default: 10.
    pub nearest_n: Option<Count>,
    /// Item ranking: the least similarity that counts. Default: 4.9E-324.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub threshold: Option<f64>,
    /// `mahoutItemBased`: neighbours kept per item. Default: 50.
    pub num_similar_items: Option<Count>,
    /// `mahoutItemBased`: the user's latest items that are used. Default: 50.
    pub num_user_actions: Option<Count>,
    /// Item ranking: from 0 (off, the default) to 10, how fast scores fade with an item's age.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub freshness: Option<f64>,
    /// Item ranking: the unit of age. Default: 86400 seconds.
    pub freshness_time_unit: Option<Duration>,
    /// The signals that `blended` may use. Default: all four.
    pub signals: Option<Vec<SignalName>>,
    /// The item properties that the signal `alike` reads. Default: all text and lists.
    pub content_properties: Option<Vec<String>>,
    /// The item property that says which product an item is a size or colour of. An answer has one item of each.
    pub variant_name: Option<String>,
    /// For queries with a user that do not say: "never", "only", or the greatest share of items that the user has had.
    pub repeats: Option<Repeats>,
    /// With `false`, `blended` has no second stage. Default: true.
    pub rerank: Option<bool>,
    /// The bias of a query's `itemSet`, unless the query gives one. Default: 1.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_set_bias: Option<f64>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object with name")]
pub struct Indicator {
    pub name: String,
    /// Other event names that count as this one.
    pub aliases: Option<Vec<String>>,
    /// Overrides `maxEventsPerEventType` and `maxQueryEvents`.
    pub max_items_per_user: Option<Count>,
    /// Overrides `maxCorrelatorsPerEventType`.
    pub max_correlators_per_item: Option<Count>,
    /// Pairs with a lower LLR are dropped.
    #[serde(rename = "minLLR")]
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub min_llr: Option<f64>,
    /// How many of a user's newest targets a query uses. It overrides `maxItemsPerUser` and `maxQueryEvents` there.
    pub max_indicators_per_query: Option<Count>,
    /// Whether its targets are items, and not categories, search terms or the like. Default: as the events show.
    pub targets_are_items: Option<bool>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an object with type")]
pub struct Ranking {
    /// The rank's name, and for `userDefined` the numeric property that it reads.
    pub name: Option<String>,
    #[serde(rename = "type", alias = "backfillType")]
    pub kind: Option<RankingType>,
    /// Default: the primary event.
    #[serde(alias = "eventnames", alias = "indicatorNames")]
    pub event_names: Option<Vec<String>>,
    /// Default: 3650 days.
    pub duration: Option<Duration>,
    /// ISO 8601. Default: the time of training.
    #[serde(alias = "offsetDate")]
    pub end_date: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum AlgorithmName {
    #[default]
    Ur,
    MahoutItemBased,
    NcMahoutItemBased,
    Featurebased,
    Rand,
}

/// How correlators are selected and weighted. Default: `blended`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Scoring {
    Learned,
    Llr,
    Classic,
    #[default]
    Blended,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(rename = "Signal", description = "A part of the `blended` score.", extend("enum" = crate::signals::blended_names()))]
pub struct SignalName(pub String);

/// `all` (the default), `collabFiltering` (no fallback), or `backfill` (refresh ranks, keep the correlators).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum RecsModel {
    #[default]
    All,
    CollabFiltering,
    Backfill,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum RankingType {
    #[default]
    Popular,
    Trending,
    Hot,
    Random,
    UserDefined,
    None,
}

/// Settles several actions of one user on one item. Default: `latest`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Conflict {
    #[default]
    Latest,
    Highest,
    Lowest,
    Sum,
}

/// Item ranking: the similarity of two items. Default: `LogLikelihoodSimilarity`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Measure {
    #[default]
    #[serde(rename = "LogLikelihoodSimilarity")]
    LogLikelihood,
    #[serde(rename = "TanimotoCoefficientSimilarity")]
    Tanimoto,
    #[serde(rename = "CityBlockSimilarity")]
    CityBlock,
    #[serde(rename = "EuclideanDistanceSimilarity")]
    Euclidean,
    #[serde(rename = "PearsonCorrelationSimilarity")]
    Pearson,
    #[serde(rename = "UncenteredCosineSimilarity")]
    Cosine,
}

/// A config file as parsed, before it is checked.
pub type ConfigDocument = Map<String, Value>;

pub fn json_schema() -> Value {
    schemars::schema_for!(EngineFile).to_value()
}
