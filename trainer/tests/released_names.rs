//! Names the public items of every release, so that it stops compiling when one is lost or changes its shape.
//!
//! Generic methods cannot be named without their types. `tests/long/test_released_programs.py` covers those, and all
//! signatures. `serving/ranker/tests/released_results.rs` checks the results.
#![allow(deprecated, unused_imports)]

use crossrec_dataflow as dataflow;
use crossrec_import as import;
use crossrec_kernel as kernel;
use crossrec_ranker as ranker;
use crossrec_schemas as schemas;

macro_rules! modules {
    ($($($module:ident)::+ { $($item:ident)* })*) => { $(const _: () = { use $($module)::+::{$($item),*}; };)* };
}

/// A program may build these structs with a literal, so they can neither gain nor lose a field.
macro_rules! whole_structs {
    ($($name:path { $($field:ident)* })*) => { $(const _: fn(&$name) = |$name { $($field: _),* }| {};)* };
}

macro_rules! open_structs {
    ($($name:path { $($field:ident)* })*) => { $(const _: fn(&$name) = |$name { $($field: _,)* .. }| {};)* };
}

/// A program may match these enums without a wildcard.
macro_rules! whole_enums {
    ($($name:path { $($variant:ident)* })*) => {
        $(const _: fn(&$name) = |value| {
            use $name as Enum;
            match value { $(Enum::$variant { .. })|* => {} }
        };)*
    };
}

macro_rules! members {
    ($($name:path { $($member:ident)* })*) => { $(const _: fn() = || { $(let _ = <$name>::$member;)* };)* };
}

modules! {
    dataflow { from_datafusion to_datafusion }
    dataflow::cluster::executor { ExecutorArgs run }
    dataflow::cluster::scheduler { DEFAULT_PORT SchedulerArgs run }
    dataflow::cluster::supervisor { Supervisor }
    dataflow::functions { Arguments Extensions Sink Task job_of }
    dataflow::job { Job Shared Spec fetch release_idle save }
    dataflow::progress { Progress }
    dataflow::resources { Budget ResourceArgs Resources }
    dataflow::runner { Runner Statement }
    dataflow::session { STACK_BYTES local runtime }
    dataflow::table { Batches Table TableSpec }
    import { BadRow Catalogue CatalogueItem Differences Doubt Events Layout Meaning ReadOptions Remedy Setting Visitor
        condition content_hash own_id_hash read shell_word }
    import::input { Format Input }
    import::parquet { has_event_layout read_events table }
    kernel::blend { BASES ByBase Presence add_list dot number_steps popularity presences reversed trend }
    kernel::content { Index NEIGHBOURS Vector Vocabulary likeness }
    kernel::correlate { Correlate Selection }
    kernel::follows { Successor Walker weight }
    kernel::gram { BYTES_PER_MEMBER Grams Part Users cell_width most_bytes triangle_bytes }
    kernel::llr { LlrTable ZERO attract idf is_table llr }
    kernel::names { Names }
    kernel::rare_items { MOST_USERS RareItems }
    kernel::ridge { Ridge }
    kernel::sampling { fraction hash_id mix survives_thinning }
    kernel::similarity { Formula Moments Neighbours Overlap Similarity }
    kernel::sparse { Rows Transposer prefetch ranges_within }
    kernel::top { Correlator Top best_first }
    ranker { Action Boost Catalog Hit Model Plan Ranker Request Shaping SourcedPlan Span Tags Term formula_of measures
        tags user_of }
    ranker::live { ActionLog Live MemoryLog State }
    schemas { anyhow bad_input refuse require }
    schemas::answer { Answer ItemScore Reason Results }
    schemas::config { AlgorithmName Blending Config Conflict DEFAULT_FILE DEFAULT_RANKING_DURATION Document Engine
        Indicator ItemRanking Measure Params QueryDefaults Ranking RankingType Reading RecsModel Scoring ScoringChoice
        Search Signal }
    schemas::config::file { AlgorithmName AlgorithmParams AlgorithmSection AttributeNames Conflict Dataset
        DatasourceParams Document EngineFile EventWindow Indicator Measure PreparatorParams Ranking RankingType
        RecsModel Scoring Search Section Storage json_schema }
    schemas::content { tags }
    schemas::effort { Exhausted check check_step is_exhausted require within }
    schemas::error { BadFile BadInput contain_panic describe exit_status is_bad_input nearest printable quoted
        quoted_list }
    schemas::events { ARRIVALS_KEY Column Contents Copies DELETE Deletion ERASE EncodedGroup Erasures Event EventFile
        EventRows EventWriter FORMAT_VERSION ForeignTable Identity Ledger Listing MERGE Ousted Reader Reading RunKind
        SET SeenIds ShortIdentity Skipped Staging Stamp UNSET Wanted despite_compaction find is_change json_text
        open_each scan schema stamp times_as_millis to_batch }
    schemas::events::log { LIVE_FOLDER Segment read_all record }
    schemas::events::news { announce latest }
    schemas::impressions { Impression list read to_batch write }
    schemas::json { Count Date Duration Id Limit Scale Seed Values as_list check_id_length check_nesting convert
        convert_rest id_text measure merge parse parse_within scalar_text }
    schemas::limits { ANSWER_BYTES ARCHIVE_FILES BATCH_BYTES BATCH_EVENTS BIAS BLACKLIST_ITEMS BOOST_VALUES CONFIG_BYTES
        CORRELATORS_PER_INDICATOR EVENT_KINDS HISTORY_EVENTS IDS_PER_PERSON ID_BYTES LEARNED_CORRELATORS_PER_ITEM
        LINE_BYTES LIST_LENGTH NESTING PINS PLACEMENTS PROPERTIES_BYTES QUERY_BYTES QUERY_VALUES RESULT_WINDOW RULES
        SHAPING_RULES STORED_NESTING TABLE_COLUMNS UNPACKED_BYTES UNPACKED_RATIO VARIANTS }
    schemas::model { ALIKE AddedCounts AddedParams Additions CORRELATORS Counts ERASURES EventCount FACTORS FOLLOWS
        FORMAT_VERSION HISTORY ITEMS IndicatorCounts MANIFEST Manifest ModelFile ModelFolder REPORT STATES StageTime
        StoredModel TARGETS }
    schemas::model::blend { Blend Channel Decay Fit RECENT_RANK }
    schemas::model::history { Entry HistoryReader HistoryWriter bucket_of each_user path_of user_hash }
    schemas::model::pointer { advance current is_version new_version roll_back versions }
    schemas::model::tables { COOCCURRENCES CORRELATOR FACTOR FactorRow INDICATOR ITEM ItemRow LLR PROPERTIES STATE
        TARGET USERS WEIGHT correlators_schema factors items neighbours_schema number_column states targets text_column
        }
    schemas::placements { ONLY_VARIANT Placement Placements Resolved Variant }
    schemas::properties { ItemState }
    schemas::query { DateRange Dither Query Range Rule }
    schemas::scratch { Workspace }
    schemas::shaped_answer { Placed PlacedItem ShapedAnswer ShapedResults SplitReason }
    schemas::shaping { Diversity Pin Promotion Shape ShapedQuery }
    schemas::store { FileInfo Store block_on if_found is_not_found is_unreachable lies_within locate }
    schemas::store::pages { Chunk Column Distinct Plain file text_chunk }
    schemas::store::parquet { BATCH_ROWS Batches ParquetFile encode table }
    schemas::terminal { count warn }
    schemas::text { decode evident_encoding straighten }
    schemas::time { DAY Millis NO_TIME format from_epoch next_arrival now parse_duration parse_iso parse_plain_iso
        reserve_arrivals valid }
}

whole_structs! {
    dataflow::functions::Arguments { values rows }
    dataflow::resources::Budget { shared per_task }
    dataflow::resources::ResourceArgs { threads memory_limit temp_dir }
    dataflow::resources::Resources { threads memory partitions temp_dir }
    dataflow::runner::Statement { sql tables parameters }
    import::BadRow { line cause text }
    import::CatalogueItem { id properties time }
    import::Differences { events new changed unchanged left_set }
    import::Doubt { message remedy }
    import::Events { batch encoded by_name own_ids contents }
    import::Layout { item title event time rating }
    import::ReadOptions { conditions user user_prefix item event_column event time rating time_format properties keep
        lists list_separator columns header delimiter decimal encoding sheet }
    import::Setting { options reading default_event id_prefix hashes_contents }
    kernel::correlate::Selection { end keep min_llr }
    kernel::gram::Users { rows columns }
    kernel::similarity::Moments { count sum squares }
    kernel::similarity::Similarity { formula weighted users include_disjoint }
    kernel::sparse::Rows { starts ids values }
    kernel::top::Correlator { column cooccurrences score }
    ranker::Action { kind target time rating arrival }
    ranker::Boost { name value weight }
    ranker::Hit { item score }
    ranker::Plan { terms boosts required_terms required_tags forbidden_tags spans excluded matches_only from size }
    ranker::Request { query history now warnings }
    ranker::Span { name scale low high }
    ranker::Tags { name values }
    ranker::Term { kind target }
    schemas::answer::Answer { results warnings }
    schemas::answer::ItemScore { item score ranks because properties }
    schemas::answer::Reason { event field target weight }
    schemas::config::Engine { app_name events_location model_location search params defaults eval_k warnings folder
        document }
    schemas::config::Indicator { max_targets_per_user max_correlators max_query_targets min_llr }
    schemas::config::ItemRanking { conflict measure boolean_data weighted threshold nearest_n freshness freshness_unit
        types_property start_property }
    schemas::config::Params { algorithm reading indicators min_events_per_user scoring lambda seed recs_model rankings
        item_ranking }
    schemas::config::QueryDefaults { num user_bias item_bias return_self rules blacklist_kinds available_date_name
        expire_date_name date_name }
    schemas::config::Ranking { name method kinds duration end }
    schemas::config::Reading { kinds events ratings rating_property user_type item_type window remove_duplicates
        compress_properties }
    schemas::config::Search { url alias ca_cert timeout shards replicas }
    schemas::config::file::AlgorithmParams { app_name event_names indicators max_events_per_event_type
        max_correlators_per_event_type scoring lambda seed recs_model rankings backfill_field blacklist_events
        max_query_events num user_bias item_bias return_self fields available_date_name expire_date_name date_name
        index_name boolean_data item_similarity weighted nearest_n threshold num_similar_items num_user_actions
        freshness freshness_time_unit }
    schemas::config::file::AlgorithmSection { name params }
    schemas::config::file::AttributeNames { user item itypes starttime rating user_to_item_actions }
    schemas::config::file::Dataset { ttl }
    schemas::config::file::DatasourceParams { app_name app_id event_names min_events_per_user event_window eval_k
        actions attribute_names }
    schemas::config::file::EngineFile { storage search datasource preparator algorithms algorithm engine_id dataset tune
        }
    schemas::config::file::EventWindow { duration remove_duplicates compress_properties }
    schemas::config::file::Indicator { name aliases max_items_per_user max_correlators_per_item min_llr }
    schemas::config::file::PreparatorParams { actions conflict }
    schemas::config::file::Ranking { name kind event_names duration end_date }
    schemas::config::file::Search { url ca_cert timeout shards replicas }
    schemas::config::file::Storage { events model }
    schemas::error::BadFile { location cause }
    schemas::events::Deletion { stamp arrived_before }
    schemas::events::Event { event entity_type entity_id target_type target_id properties time id arrival }
    schemas::events::ForeignTable { folder format }
    schemas::events::Identity { content time arrival }
    schemas::events::Ledger { format_version revision pending abandoned replaced read_by_model imports }
    schemas::events::Listing { files strays ledger }
    schemas::events::Reading { kinds events ratings rating_property user_type item_type window remove_duplicates
        compress_properties }
    schemas::events::Skipped { files rows }
    schemas::impressions::Impression { request_id time placement variant user model items }
    schemas::model::Counts { events users users_with_history items items_with_correlators indicators }
    schemas::model::EventCount { read skipped }
    schemas::model::IndicatorCounts { name events users counted_users uncounted_events sampled_away cells targets
        correlators items_with_correlators }
    schemas::model::Manifest { format_version version trainer_version now parameters counts stages warnings files
        event_files }
    schemas::model::ModelFile { path size checksum }
    schemas::model::ModelFolder { store manifest }
    schemas::model::StageTime { name seconds bytes }
    schemas::model::StoredModel { folder additions }
    schemas::model::blend::Blend { decays popularity_power trend_power factor_without_events fit }
    schemas::model::blend::Decay { indicator channel mix typical_weight }
    schemas::model::blend::Fit { users by_time ndcg recent_bestsellers without }
    schemas::model::history::Entry { column time rating arrival }
    schemas::model::tables::FactorRow { item users trend factor }
    schemas::model::tables::ItemRow { item state ranks }
    schemas::placements::Placement { query variants }
    schemas::placements::Variant { share query }
    schemas::query::DateRange { name after before }
    schemas::query::Dither { epsilon seed }
    schemas::query::Query { user user_bias item item_bias item_set item_set_bias event_names fields date_range
        current_date blacklist_items return_self from num with_ranks ranges history dither explain with_properties uid
        iids }
    schemas::query::Range { name gte gt lte lt }
    schemas::query::Rule { name values bias }
    schemas::shaped_answer::PlacedItem { item score placed ranks because properties }
    schemas::shaped_answer::ShapedAnswer { results warnings variant request_id }
    schemas::shaped_answer::SplitReason { whole signals }
    schemas::shaping::Diversity { name max }
    schemas::shaping::Pin { item position }
    schemas::shaping::Promotion { share fields ranges new }
    schemas::shaping::ShapedQuery { query shape }
    schemas::store::FileInfo { path size modified }
}

open_structs! {
    dataflow::runner::Runner { resources progress }
    dataflow::table::Table { partitions schema }
    import::input::Input { name store file }
    kernel::content::Index { vectors }
    ranker::Model { manifest additions history warnings }
    ranker::Ranker { engine model catalog }
    ranker::SourcedPlan { plan }
    ranker::live::State { ranker changes deleted_users }
    schemas::config::Blending { signals content_properties fills_by_recent }
    schemas::config::Config { engine scoring blending variant_name placements impressions_location }
    schemas::events::Contents { listing tables entries }
    schemas::events::EncodedGroup { rows }
    schemas::events::Reader { skipped }
    schemas::events::log::Segment { name }
    schemas::model::AddedCounts { has_only_users }
    schemas::model::AddedParams { scoring blending }
    schemas::model::Additions { parameters counts blend }
    schemas::placements::Resolved { query shape warnings variant }
    schemas::shaping::Shape { diversity pins promote placement }
}

whole_enums! {
    import::Meaning { Purchase Commitment Approval Use Unknown Step Glance Reversal Dislike }
    import::Remedy { KeepOnly Guests }
    import::input::Format { Empty Json Parquet Spreadsheet Delimited }
    kernel::similarity::Formula { Cooccurrence LogLikelihood Tanimoto CityBlock CommonEuclidean CommonPearson
        CommonCosine ColumnEuclidean ColumnPearson ColumnCosine }
    schemas::answer::Results { Recommended Ranked }
    schemas::config::file::AlgorithmName { Ur MahoutItemBased NcMahoutItemBased Featurebased Rand }
    schemas::config::file::Conflict { Latest Highest Lowest Sum }
    schemas::config::file::Measure { LogLikelihood Tanimoto CityBlock Euclidean Pearson Cosine }
    schemas::config::file::RankingType { Popular Trending Hot Random UserDefined None }
    schemas::config::file::RecsModel { All CollabFiltering Backfill }
    schemas::config::file::Scoring { Learned Llr Classic }
    schemas::events::Column { Event EntityType EntityId TargetType TargetId Properties Time Id Arrival }
    schemas::events::RunKind { Import Compaction }
    schemas::events::Wanted { All Special Equal Between }
    schemas::json::Scale { Number Date }
    schemas::model::blend::Channel { Together Reverse Follows Alike Again }
    schemas::shaped_answer::ShapedResults { Recommended Ranked }
    schemas::store::pages::Column { Numbers Indexed Runs }
}

members! {
    dataflow::cluster::supervisor::Supervisor { connect fit }
    dataflow::functions::Extensions { add_function }
    dataflow::progress::Progress { advance notice quiet take_stages wrote }
    dataflow::resources::ResourceArgs { resolve }
    dataflow::resources::Resources { budget datafusion_bytes processes }
    dataflow::runner::Runner { folder folders_made is_on_cluster new remove_folders }
    dataflow::table::Table { blocks }
    import::Differences { add delete }
    import::Meaning { of }
    import::ReadOptions { to_flags }
    import::Setting { new }
    import::input::Input { content find fingerprint format guessed_code_page location text }
    kernel::content::Index { build neighbours new place_of }
    kernel::content::Vocabulary { new vector }
    kernel::correlate::Correlate { item new }
    kernel::gram::Grams { new parts read_row }
    kernel::gram::Part { add_users }
    kernel::llr::LlrTable { llr new users }
    kernel::names::Names { bytes clear in_byte_order intern intern_bytes is_empty iter len name number prefetch }
    kernel::rare_items::RareItems { add_users bytes solve }
    kernel::ridge::Ridge { solve }
    kernel::similarity::Moments { add }
    kernel::similarity::Neighbours { new }
    kernel::similarity::Overlap { add users }
    kernel::similarity::Similarity { between }
    kernel::sparse::Rows { append append_columns cells end_row ids_and_values is_empty len push row sort_row span
        transposed }
    kernel::sparse::Transposer { add finish new }
    kernel::top::Top { drain_into floor new offer }
    ranker::Action { recency }
    ranker::Catalog { apply commonest_properties commonest_values id is_empty is_present len number present rankings
        ranks state }
    ranker::Model { correlators history_of target target_count term }
    ranker::Ranker { answer answer_shaped apply describe factor load needs_search neighbours open plan present ruled_out
        shape shaping sourced_plan try_present weights }
    ranker::Request { new }
    ranker::Shaping { searches }
    ranker::live::Live { apply catch_up follow has_stale_entities load mark_read new read read_new_files }
    ranker::live::MemoryLog { users }
    ranker::live::State { answer history_of ids_of items_changed_after request }
    schemas::config::Config { from_document load recommends_like with_overrides }
    schemas::config::Engine { from_document load log_folders name with_overrides }
    schemas::config::Params { ranks_given_lists_only }
    schemas::config::Ranking { counts_events rank_without_events }
    schemas::config::Reading { changes_item deletes_user is_item_type is_user_type kind_of plain_type }
    schemas::config::Signal { ALL name }
    schemas::error::BadFile { error within }
    schemas::events::Column { ALL data_type name }
    schemas::events::Contents { read require_plain_store warnings }
    schemas::events::Copies { is_copy note remove_from take }
    schemas::events::Deletion { removes }
    schemas::events::EncodedGroup { of }
    schemas::events::Erasures { deletes_events deletion_of digest forget forget_user has_merges ids_of is_deleted
        is_empty is_marker markers note note_all person read refused_merges row_is_deleted row_is_of_deleted_user
        row_stands stands user_deleted_at }
    schemas::events::Event { check from_json mark_as_sent properties_text stamp to_json was_sent }
    schemas::events::EventFile { fault_in fits_our_layout has has_foreign_data has_old_layout is_ours lenient open
        parquet read row_groups rows rows_in }
    schemas::events::EventRows { entity_type event fault faults name new stamp text time }
    schemas::events::ForeignTable { explain find }
    schemas::events::Identity { key of of_row time_was_filled_in }
    schemas::events::Ledger { read }
    schemas::events::Listing { read }
    schemas::events::Reader { new }
    schemas::events::Reading { changes_item deletes_user is_item_type is_user_type kind_of plain_type }
    schemas::events::RunKind { of }
    schemas::events::SeenIds { is_first }
    schemas::events::ShortIdentity { of_row }
    schemas::events::Skipped { warnings }
    schemas::events::Staging { add add_batch add_encoded end_row_group new upload }
    schemas::events::log::Segment { adopt_orphans append bytes create remove write_out write_out_again }
    schemas::impressions::Impression { bytes stands }
    schemas::model::Additions { fills_by_recent read }
    schemas::model::Manifest { covers read }
    schemas::model::ModelFile { of write }
    schemas::model::ModelFolder { current fetch files open parquet required }
    schemas::model::StoredModel { current open required whole_manifest }
    schemas::model::blend::Channel { ALL signal }
    schemas::model::history::HistoryReader { buckets entries open users_in }
    schemas::model::history::HistoryWriter { finish new }
    schemas::placements::Placement { query_for variant_names }
    schemas::placements::Placements { get new resolve }
    schemas::properties::ItemState { apply depends_on get is_deleted is_set iter title to_map }
    schemas::query::Query { from_json parse read user_id }
    schemas::scratch::Workspace { create has_ended path restore store }
    schemas::shaped_answer::ShapedResults { items }
    schemas::shaping::ShapedQuery { from_json }
    schemas::store::Store { child delete_folder describe folders get get_range get_ranges head is_remote list
        local_folder location lock_file open open_argument reader split_last sync }
    schemas::store::parquet::ParquetFile { footer from_bytes name note open read read_all schema }
}
