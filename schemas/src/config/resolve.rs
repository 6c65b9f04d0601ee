//! Checks a config document and fills in its defaults.

use super::file::{self, AlgorithmParams, DatasourceParams, EngineFile, PreparatorParams};
use super::indicators::{kinds_of, read_actions, read_indicators};
use super::*;
use crate::error::quoted;
use crate::json::Count;
use crate::placements::{Placement, Placements};
use crate::query::{check_bias, check_rules};
use crate::time::{self, DAY};
use crate::{bad_input, limits, require, store};
use anyhow::Context;

pub fn resolve(document: Document, folder: &Path) -> Result<Config> {
    let mut respelled = Value::Object(document.clone());
    spelling::respell_choices("", &mut respelled);
    let (file, unread): (EngineFile, _) = json::convert(&respelled)?;
    let (added, unknown): (added_keys::EngineFile, _) = json::convert_rest(&respelled, &unread)?;
    let mut warnings: Vec<String> = unknown.iter().take(100).filter_map(|path| spelling::warning(path)).collect();
    require!(file.algorithm.is_none() || file.algorithms.is_none(), "give either algorithm or algorithms, not both");
    let is_from_harness = file.engine_id.is_some() && file.algorithm.is_some();
    let mut sections = file.algorithms.unwrap_or_default().into_iter();
    let (algorithm, given) = match sections.next() {
        Some(section) => (section.name.unwrap_or_default(), section.params.unwrap_or_default()),
        None => (AlgorithmName::Ur, file.algorithm.unwrap_or_default()),
    };
    let added_params = added.algorithms.into_iter().flatten().next().and_then(|section| section.params);
    let added_params = added_params.or(added.algorithm).unwrap_or_default();
    if sections.next().is_some() {
        warnings.push("algorithms has several entries; only the first is used".into());
    }
    let mut source = file.datasource.and_then(|section| section.params).unwrap_or_default();
    if let Some(ttl) = file.dataset.and_then(|dataset| dataset.ttl) {
        source.event_window.get_or_insert_default().duration.get_or_insert(ttl);
    }
    let preparator = file.preparator.and_then(|section| section.params).unwrap_or_default();

    let names = [&source.app_name, &source.app_id, &given.app_name, &file.engine_id];
    let app_name = names.into_iter().flatten().next().map_or("default", |name| name.as_str()).to_owned();
    let impressions = added.storage.and_then(|storage| storage.impressions);
    let (events_location, model_location) = locations(file.storage.unwrap_or_default(), &app_name, folder)?;
    let impressions_location = impressions_location(impressions, [&events_location, &model_location], folder)?;
    let (mut placements, mut experiments) = (BTreeMap::new(), BTreeMap::new());
    for (name, added_keys::Placement { query, variants, experiment }) in added.placements.unwrap_or_default() {
        let is_name = |experiment: &String| (1..=limits::ID_BYTES).contains(&experiment.len());
        require!(
            experiment.iter().all(is_name),
            "the experiment of the placement {} needs a name of 1 to {} bytes",
            quoted(&name),
            limits::ID_BYTES
        );
        experiments.extend(experiment.map(|experiment| (name.clone(), experiment)));
        placements.insert(name, Placement { query, variants });
    }
    let placements = Placements::new(placements, &mut warnings)?;
    if is_from_harness {
        warnings.extend(unknown.iter().take(100).filter_map(|path| spelling::harness_warning(path)));
    }
    let mut params = params(algorithm, &given, &source, &preparator, &mut warnings)?;
    if is_from_harness && params.reading.window.is_none() {
        warnings.push("dataset.ttl is not set, so every event is kept, whereas Harness drops usage events after 365 days; set \"dataset\": {\"ttl\": \"365 days\"} for the same".into());
    }
    for (kind, (indicator, added)) in
        params.indicators.iter_mut().zip(added_params.indicators.iter().flatten()).enumerate()
    {
        let key = format!("indicators[{kind}].maxIndicatorsPerQuery");
        indicator.max_query_targets =
            count(&key, &added.max_indicators_per_query, indicator.max_query_targets, usize::MAX)?;
    }
    check_bias("itemSetBias", added_params.item_set_bias)?;
    let scoring = added_params.scoring.unwrap_or_default();
    let blending = blending(scoring, &added_params, &given, &mut warnings)?;
    let defaults = query_defaults(&given, &mut params.reading)?;
    require!(params.reading.kinds.len() <= limits::EVENT_KINDS, "more than {} event types", limits::EVENT_KINDS);
    let eval_k = source.eval_k.map(|folds| *folds);
    require!(eval_k.is_none_or(|folds| (2..=100).contains(&folds)), "evalK must be from 2 to 100");
    let search = file.search.map(|search| self::search(search, given.index_name, folder)).transpose()?;
    let folder = folder.to_owned();
    let engine = Engine {
        app_name,
        events_location,
        model_location,
        search,
        params,
        defaults,
        eval_k,
        warnings,
        folder,
        document,
    };
    Ok(Config {
        engine,
        scoring,
        blending,
        variant_name: added_params.variant_name,
        item_set_bias: added_params.item_set_bias.unwrap_or(1.0),
        placements,
        experiments,
        impressions_location,
    })
}

fn locations(storage: file::Storage, app_name: &str, folder: &Path) -> Result<(String, String)> {
    let locate = |given: Option<String>, key: &str| {
        let is_folder_name = !["", ".", ".."].contains(&app_name) && !app_name.contains(['/', '\\']);
        require!(
            given.is_some() || is_folder_name,
            "appName {} cannot name a folder; set storage.{key}",
            quoted(app_name)
        );
        store::locate(&given.unwrap_or_else(|| format!("data/{app_name}/{key}")), folder)
            .context(format!("storage.{key}"))
    };
    let (events, model) = (locate(storage.events, "events")?, locate(storage.model, "model")?);
    require!(
        !store::lies_within(&model, &events) && !store::lies_within(&events, &model),
        "storage.events and storage.model lie within each other, so models would be read as events; keep them apart"
    );
    Ok((events, model))
}

fn impressions_location(given: Option<String>, [events, model]: [&str; 2], folder: &Path) -> Result<String> {
    let Some(given) = given else {
        let events = events.trim_end_matches('/');
        // Nothing lies beside a whole bucket, and readers of events pass over a name with an underscore.
        let is_bucket = events.split_once("://").is_some_and(|(_, path)| !path.contains('/'));
        return Ok(match events.strip_suffix("/events") {
            _ if is_bucket => format!("{events}/_impressions"),
            Some(parent) => format!("{parent}/impressions"),
            None => format!("{events}-impressions"),
        });
    };
    let location = store::locate(&given, folder).context("storage.impressions")?;
    let overlaps = |other: &str| store::lies_within(&location, other) || store::lies_within(other, &location);
    require!(
        !overlaps(events) && !overlaps(model),
        "storage.impressions overlaps storage.events or storage.model; keep them apart"
    );
    Ok(location)
}

fn search(given: file::Search, index_name: Option<String>, folder: &Path) -> Result<Search> {
    let url = url::Url::parse(&given.url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.ok_or_else(|| bad_input!("search.url must look like http://localhost:9200"))?;
    require!(
        url.username().is_empty() && url.password().is_none(),
        "search.url holds credentials; move them to ES_USERNAME and ES_PASSWORD"
    );
    let alias = index_name.unwrap_or_else(|| "urindex".into());
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_.".contains(c);
    require!(
        alias.len() <= 150 && alias.starts_with(|c: char| c.is_ascii_alphanumeric()) && alias.chars().all(allowed),
        "indexName {} cannot name an index; use up to 150 lower-case letters, digits, '-', '_' and '.'",
        quoted(&alias)
    );
    Ok(Search {
        url,
        alias,
        ca_cert: given.ca_cert.map(|path| folder.join(path)),
        timeout: std::time::Duration::from_millis(given.timeout.map_or(5000, |timeout| *timeout as u64)),
        shards: count("search.shards", &given.shards, 1, 1024)?,
        replicas: given.replicas.map(|replicas| *replicas),
    })
}

pub fn count(key: &str, given: &Option<Count>, default: usize, most: usize) -> Result<usize> {
    let value = given.as_ref().map_or(default, |count| count.0);
    require!(value >= 1, "{key} must be at least 1");
    require!(value <= most, "{key} is {value}, past the limit of {most}");
    Ok(value)
}

pub fn number(key: &str, given: Option<f64>, default: f64, most: f64) -> Result<f64> {
    let value = given.unwrap_or(default);
    require!((0.0..=most).contains(&value), "{key} is {value}; it must be from 0 to {most}");
    Ok(value)
}

fn params(
    algorithm: AlgorithmName,
    given: &AlgorithmParams,
    source: &DatasourceParams,
    preparator: &PreparatorParams,
    warnings: &mut Vec<String>,
) -> Result<Params> {
    let names = source.attribute_names.as_ref();
    let attribute = |pick: fn(&file::AttributeNames) -> &Option<String>, default: &str| {
        names.and_then(|names| pick(names).clone()).unwrap_or_else(|| default.into())
    };
    let window = source.event_window.as_ref();
    let mut reading = Reading {
        kinds: Vec::new(),
        events: BTreeMap::new(),
        ratings: None,
        rating_property: attribute(|names| &names.rating, "pio_rating"),
        user_type: attribute(|names| &names.user, "pio_user"),
        item_type: attribute(|names| &names.item, "pio_item"),
        window: window.and_then(|window| window.duration.as_deref().copied()),
        remove_duplicates: window.is_some_and(|window| window.remove_duplicates == Some(true)),
        compress_properties: window.is_some_and(|window| window.compress_properties == Some(true)),
    };
    let indicators = match algorithm {
        AlgorithmName::Ur => read_indicators(given, source, &mut reading, warnings)?,
        _ => vec![read_actions(given, source, preparator, &mut reading)?],
    };
    let item_ranking = ItemRanking {
        conflict: preparator.conflict.unwrap_or_default(),
        measure: given.item_similarity.unwrap_or_default(),
        boolean_data: given.boolean_data.unwrap_or(true),
        weighted: given.weighted.unwrap_or(false),
        threshold: given.threshold.unwrap_or(f64::from_bits(1)),
        nearest_n: count("nearestN", &given.nearest_n, 10, usize::MAX)?,
        freshness: number("freshness", given.freshness, 0.0, 10.0)?,
        freshness_unit: given.freshness_time_unit.as_deref().copied().unwrap_or(DAY),
        types_property: attribute(|names| &names.itypes, "pio_itypes"),
        start_property: attribute(|names| &names.starttime, "pio_starttime"),
    };
    let compares_ratings = matches!(item_ranking.measure, Measure::Euclidean | Measure::Pearson | Measure::Cosine);
    require!(
        !(compares_ratings && item_ranking.boolean_data),
        "itemSimilarity {} compares ratings, so it needs \"booleanData\": false",
        serde_json::to_string(&item_ranking.measure)?
    );
    let scoring = given.scoring.unwrap_or_default();
    let per_item: usize = indicators.iter().map(|indicator| indicator.max_correlators).sum();
    require!(
        algorithm != AlgorithmName::Ur
            || scoring != Scoring::Learned
            || per_item <= limits::LEARNED_CORRELATORS_PER_ITEM,
        "the indicators keep {per_item} correlators per item, past learned and blended scoring's limit of {}; lower \
         maxCorrelatorsPerEventType, or set \"scoring\": \"llr\"",
        limits::LEARNED_CORRELATORS_PER_ITEM
    );
    Ok(Params {
        algorithm,
        rankings: rankings(given, &mut reading, warnings)?,
        reading,
        indicators,
        min_events_per_user: source.min_events_per_user.as_deref().map_or(1, |&least| least.max(1)),
        scoring,
        lambda: number("lambda", given.lambda, 100.0, 1e12)?,
        seed: given.seed.as_deref().copied().unwrap_or(0),
        recs_model: given.recs_model.unwrap_or_default(),
        item_ranking,
    })
}

fn blending(
    scoring: ScoringChoice,
    added: &added_keys::AlgorithmParams,
    given: &AlgorithmParams,
    warnings: &mut Vec<String>,
) -> Result<Blending> {
    let is_allowed = |signal: &Signal| added.signals.as_ref().is_none_or(|signals| signals.contains(signal));
    let signals: Vec<Signal> = Signal::ALL.into_iter().filter(is_allowed).collect();
    require!(!signals.is_empty(), "signals is empty; name some of together, follows, alike and again");
    if scoring != ScoringChoice::Blended && (added.signals.is_some() || added.content_properties.is_some()) {
        warnings.push("signals and contentProperties are ignored, since scoring is not \"blended\"".into());
    }
    Ok(Blending {
        signals,
        content_properties: added.content_properties.clone(),
        fills_by_recent: given.rankings.is_none() && given.backfill_field.is_none(),
    })
}

fn rankings(given: &AlgorithmParams, reading: &mut Reading, warnings: &mut Vec<String>) -> Result<Vec<Ranking>> {
    let popular = file::Ranking::default();
    let single = std::slice::from_ref(given.backfill_field.as_ref().unwrap_or(&popular));
    let listed = given.rankings.as_deref().unwrap_or(single);
    require!(listed.len() <= 20, "rankings has {} entries, past the limit of 20", listed.len());
    let mut rankings: Vec<Ranking> = Vec::new();
    for (index, ranking) in listed.iter().enumerate() {
        let method = ranking.kind.unwrap_or_default();
        let usual_name = match method {
            RankingType::Popular => "popRank",
            RankingType::Trending => "trendRank",
            RankingType::Hot => "hotRank",
            RankingType::Random => "uniqueRank",
            RankingType::UserDefined => "userRank",
            RankingType::None => continue,
        };
        let name = ranking.name.clone().unwrap_or_else(|| usual_name.into());
        require!(
            !["", "item", "properties"].contains(&name.as_str()) && rankings.iter().all(|other| other.name != name),
            "rankings[{index}]: the name {} is taken; give the ranking another",
            quoted(&name)
        );
        let end = match ranking.end_date.as_deref() {
            None => None,
            Some("ISO8601-date") => {
                warnings.push(format!(
                    "the endDate of {} is the placeholder \"ISO8601-date\"; using the present",
                    quoted(&name)
                ));
                None
            }
            Some(text) => Some(time::parse_iso(text).ok_or_else(|| {
                bad_input!(
                    "rankings[{index}].endDate: expected a date such as 2025-01-31T12:00:00Z, not {}",
                    quoted(text)
                )
            })?),
        };
        let kinds = kinds_of(&ranking.event_names.clone().filter(|names| !names.is_empty()), reading)?;
        let duration = ranking.duration.as_deref().copied().unwrap_or(DEFAULT_RANKING_DURATION);
        rankings.push(Ranking { name, method, kinds, duration, end });
    }
    Ok(rankings)
}

fn query_defaults(given: &AlgorithmParams, reading: &mut Reading) -> Result<QueryDefaults> {
    let rules = given.fields.clone().unwrap_or_default();
    check_rules(&rules)?;
    check_bias("userBias", given.user_bias)?;
    check_bias("itemBias", given.item_bias)?;
    Ok(QueryDefaults {
        num: count("num", &given.num, 20, limits::RESULT_WINDOW)?,
        user_bias: given.user_bias.unwrap_or(1.0),
        item_bias: given.item_bias.unwrap_or(1.0),
        return_self: given.return_self.unwrap_or(false),
        rules,
        blacklist_kinds: kinds_of(&given.blacklist_events, reading)?,
        available_date_name: given.available_date_name.clone(),
        expire_date_name: given.expire_date_name.clone(),
        date_name: given.date_name.clone(),
    })
}
