//! Checks a config document and fills in its defaults.

use super::bounds::{count, number};
use super::file::{self, AlgorithmParams, DatasourceParams, EngineFile, PreparatorParams};
use super::indicators::{kinds_of, read_actions, read_indicators};
use super::*;
use crate::query::placements::Placements;
use crate::query::{check_bias, check_rules};
use crossrec_base::error::quoted;
use crossrec_base::time::{self, DAY};
use crossrec_base::{bad_input, limits, refuse, require};

pub fn resolve(document: ConfigDocument, folder: &Path) -> Result<Config> {
    let mut respelled = Value::Object(document.clone());
    spelling::respell_choices("", &mut respelled);
    let (file, unknown): (EngineFile, _) = json::convert(&respelled)?;
    let mut warnings = Vec::new();
    for path in &unknown {
        warnings.extend(spelling::check_unknown_key(path)?);
    }
    warnings.truncate(100);
    require!(file.algorithm.is_none() || file.algorithms.is_none(), "give either algorithm or algorithms, not both");
    let is_from_harness = file.engine_id.is_some() && file.algorithm.is_some();
    let mut sections = file.algorithms.unwrap_or_default().into_iter();
    let (algorithm, given) = match sections.next() {
        Some(section) => (section.name.unwrap_or_default(), section.params.unwrap_or_default()),
        None => (AlgorithmName::Ur, file.algorithm.unwrap_or_default()),
    };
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
    let mut storage = file.storage.unwrap_or_default();
    let impressions = storage.impressions.take();
    let (events_location, model_location) = locations::of_events_and_model(storage, &app_name, folder)?;
    let impressions_location = locations::of_impressions(impressions, [&events_location, &model_location], folder)?;
    let placements = Placements::new(file.placements.unwrap_or_default(), &mut warnings)?;
    let sources = file.sources.unwrap_or_default();
    sources::check(&sources)?;
    if is_from_harness {
        warnings.extend(unknown.iter().take(100).filter_map(|path| spelling::harness_warning(path)));
    }
    let mut params = params(algorithm, &given, &source, &preparator, &mut warnings)?;
    if is_from_harness && params.reading.window.is_none() {
        warnings.push("dataset.ttl is not set, so every event is kept, whereas Harness drops usage events after 365 days; set \"dataset\": {\"ttl\": \"365 days\"} for the same".into());
    }
    let defaults = query_defaults(&given, &mut params.reading)?;
    require!(params.reading.kinds.len() <= limits::EVENT_KINDS, "more than {} event types", limits::EVENT_KINDS);
    let eval_k = source.eval_k.map(|folds| *folds);
    require!(eval_k.is_none_or(|folds| (2..=100).contains(&folds)), "evalK must be from 2 to 100");
    Ok(Config {
        app_name,
        events_location,
        model_location,
        impressions_location,
        search: file.search.map(|search| locations::search(search, given.index_name, folder)).transpose()?,
        params,
        defaults,
        placements,
        sources,
        eval_k,
        warnings,
        folder: folder.to_owned(),
        document,
    })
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
        algorithm != AlgorithmName::Ur || !scoring.is_learned() || per_item <= limits::LEARNED_CORRELATORS_PER_ITEM,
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
        blending: blending(given, warnings)?,
        lambda: number("lambda", given.lambda, 100.0, 1e12)?,
        seed: given.seed.as_deref().copied().unwrap_or(0),
        recs_model: given.recs_model.unwrap_or_default(),
        item_ranking,
    })
}

fn blending(given: &AlgorithmParams, warnings: &mut Vec<String>) -> Result<Blending> {
    let named = || given.signals.iter().flatten().map(|name| name.0.as_str());
    let names = crate::signals::blended_names();
    let known = names.join(", ");
    if let Some(name) = named().find(|name| !names.contains(name)) {
        refuse!("signals names {}, which is no signal; the signals are {known}", quoted(name));
    }
    let is_allowed = |name: &&&str| given.signals.is_none() || named().any(|own| own == **name);
    let signals = Vec::from_iter(names.iter().filter(is_allowed).map(ToString::to_string));
    require!(!signals.is_empty(), "signals is empty; name some of {known}");
    let is_blended = given.scoring.unwrap_or_default() == Scoring::Blended;
    if !is_blended && (given.signals.is_some() || given.content_properties.is_some()) {
        warnings.push("signals and contentProperties are ignored, since scoring is not \"blended\"".into());
    }
    Ok(Blending {
        signals,
        content_properties: given.content_properties.clone(),
        fills_by_recent: given.rankings.is_none() && given.backfill_field.is_none(),
    })
}

fn rankings(given: &AlgorithmParams, reading: &mut Reading, warnings: &mut Vec<String>) -> Result<Vec<RankingParams>> {
    let popular = file::Ranking::default();
    let single = std::slice::from_ref(given.backfill_field.as_ref().unwrap_or(&popular));
    let listed = given.rankings.as_deref().unwrap_or(single);
    require!(listed.len() <= 20, "rankings has {} entries, past the limit of 20", listed.len());
    let mut rankings: Vec<RankingParams> = Vec::new();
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
        rankings.push(RankingParams { name, method, kinds, duration, end });
    }
    Ok(rankings)
}

fn query_defaults(given: &AlgorithmParams, reading: &mut Reading) -> Result<QueryDefaults> {
    let rules = given.fields.clone().unwrap_or_default();
    check_rules(&rules)?;
    check_bias("userBias", given.user_bias)?;
    check_bias("itemBias", given.item_bias)?;
    check_bias("itemSetBias", given.item_set_bias)?;
    Ok(QueryDefaults {
        num: count("num", &given.num, 20, limits::RESULT_WINDOW)?,
        user_bias: given.user_bias.unwrap_or(1.0),
        item_bias: given.item_bias.unwrap_or(1.0),
        item_set_bias: given.item_set_bias.unwrap_or(1.0),
        repeats: given.repeats,
        skips_second_stage: given.rerank == Some(false),
        return_self: given.return_self.unwrap_or(false),
        rules,
        blacklist_kinds: kinds_of(&given.blacklist_events, reading)?,
        available_date_name: given.available_date_name.clone(),
        expire_date_name: given.expire_date_name.clone(),
        date_name: given.date_name.clone(),
        variant_name: given.variant_name.clone(),
    })
}
