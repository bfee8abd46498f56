#include "cache/manifest/dash.h"

#include <inttypes.h>

#include "base/buffer.h"
#include "cache/manifest/mpd.h"
#include "http/message.h"

#define MAX_TREE_BYTES (24 * MIB)
#define MAX_WIDTH 32
#define SECOND_US 1000000
#define UNKNOWN (-1)

/* A live stream may have run for years. This much of its past is given. */
#define MAX_PAST_US (3600LL * SECOND_US)

/* Each step counts as a URL of this length, so that those which give none are bounded too. */
#define STEP_BYTES 8

/* In a track's timescale. No sum or product of a manifest's numbers overflows it. */
typedef __int128 ticks;

/* The nearest comes first. */
enum level {
	IN_REPRESENTATION,
	IN_ADAPTATION_SET,
	IN_PERIOD,
	LEVEL_COUNT
};

struct walk {
	struct manifest_reader *reader;
	const struct mpd_element *root, *levels[LEVEL_COUNT];
	int64_t began_us, past_us; /* of a live stream; the first by the wall clock */
	int64_t period_start_us, period_us; /* the second may be UNKNOWN */

	/* Of the representation. */
	unsigned track;
	struct http_url base;
	bool has_base_url;
	enum mpd_kind scheme;
	struct slice media;
	uint64_t timescale, time_offset, end_number;
	struct buffer name;
};

/* Segments of one length, without a gap. */
struct run {
	ticks time, number, duration;
	ticks count; /* or UNKNOWN: as many as the period has */
};

static struct slice inherit(const struct walk *walk, enum mpd_attribute attribute)
{
	struct slice value = { 0 };

	for (int level = 0; level < LEVEL_COUNT && !value.data; level++)
		value = mpd_get(mpd_child(walk->levels[level], walk->scheme), attribute);
	return value;
}

static const struct mpd_element *inherit_child(const struct walk *walk, enum mpd_kind kind)
{
	const struct mpd_element *child = NULL;

	for (int level = 0; level < LEVEL_COUNT && !child; level++)
		child = mpd_child(mpd_child(walk->levels[level], walk->scheme), kind);
	return child;
}

static bool refuse(const struct walk *walk, enum mpd_attribute attribute, struct slice text)
{
	if (!text.data)
		return error_set(walk->reader->error, "the MPD lacks the attribute \"%s\"",
				 mpd_attribute_name(attribute));
	return error_set(walk->reader->error, "the MPD's %s=\"%.64s\" is not valid",
			 mpd_attribute_name(attribute), text.data);
}

/* These three leave the value as it is if the attribute is absent. */
static bool get_number(const struct walk *walk, const struct mpd_element *element,
		       enum mpd_attribute attribute, uint64_t *number)
{
	struct slice text = mpd_get(element, attribute);

	return manifest_spend(walk->reader, text.length / STEP_BYTES) &&
	       (!text.data || slice_to_u64(text, number) || refuse(walk, attribute, text));
}

static bool inherit_number(const struct walk *walk, enum mpd_attribute attribute, uint64_t *number)
{
	for (int level = LEVEL_COUNT; level--;)
		if (!get_number(walk, mpd_child(walk->levels[level], walk->scheme), attribute,
				number))
			return false;
	return true;
}

static bool get_duration(const struct walk *walk, const struct mpd_element *element,
			 enum mpd_attribute attribute, int64_t *duration_us)
{
	struct slice text = mpd_get(element, attribute);

	return !text.data || mpd_parse_duration(text, duration_us) || refuse(walk, attribute, text);
}

static bool give(struct walk *walk, struct slice name, bool is_segment, int64_t available_ms)
{
	return manifest_give(
		walk->reader, &walk->base,
		(struct manifest_reference){ name, is_segment, walk->track, available_ms });
}

/* What stands between two dollar signs, such as "Number%05d". */
static bool substitute(struct walk *walk, struct slice format, const struct run *at)
{
	const struct mpd_element *representation = walk->levels[IN_REPRESENTATION];
	struct slice name = slice_cut(&format, '%');
	uint64_t value, width = 0;

	if (!name.length || slice_equal(name, SLICE("RepresentationID"))) {
		buffer_append(&walk->name,
			      name.length ? mpd_get(representation, MPD_ID) : SLICE("$"));
		return true;
	}
	if (slice_equal(name, SLICE("Bandwidth"))) {
		if (!slice_to_u64(mpd_get(representation, MPD_BANDWIDTH), &value))
			return false;
	} else if (at && slice_equal(name, SLICE("Number"))) {
		value = (uint64_t)at->number;
	} else if (at && slice_equal(name, SLICE("Time"))) {
		value = (uint64_t)at->time;
	} else {
		return false;
	}
	if (format.length && (!slice_ends_with(format, SLICE("d")) ||
			      (format.length > 1 &&
			       !slice_to_u64(slice_make(format.data, format.length - 1), &width))))
		return false;
	buffer_printf(&walk->name, "%0*" PRIu64, (int)MIN(width, MAX_WIDTH), value);
	return width <= MAX_WIDTH;
}

/* `at` is NULL for the initialisation segment. */
static bool give_template(struct walk *walk, struct slice template, const struct run *at,
			  int64_t available_ms)
{
	buffer_consume(&walk->name, buffer_length(&walk->name));
	for (struct slice rest = template; rest.length;) {
		buffer_append(&walk->name, slice_cut(&rest, '$'));
		if (rest.length && (!substitute(walk, slice_cut(&rest, '$'), at) ||
				    buffer_length(&walk->name) > HTTP_MAX_TARGET_BYTES))
			return refuse(walk, at ? MPD_MEDIA : MPD_INITIALIZATION_TEMPLATE, template);
	}
	if (walk->name.failed)
		return error_set(walk->reader->error, "out of memory");
	return manifest_spend(walk->reader, template.length / STEP_BYTES) &&
	       give(walk, buffer_slice(&walk->name), at != NULL, available_ms);
}

/* The track's time at that long after the period's start. */
static ticks time_after(const struct walk *walk, int64_t elapsed_us)
{
	return walk->time_offset + (ticks)elapsed_us * walk->timescale / SECOND_US;
}

static ticks count_until(const struct run *run, ticks end)
{
	return MAX(end - run->time + run->duration - 1, 0) / run->duration;
}

static void advance(struct run *run, ticks count)
{
	run->time += count * run->duration;
	run->number += count;
	run->count -= count;
}

/* The segments of a live stream that are whole by now, or soon will be. */
static void follow_clock(const struct walk *walk, struct run *run)
{
	int64_t elapsed_us = walk->reader->now_ms * 1000 - walk->began_us - walk->period_start_us;
	ticks end = time_after(walk, elapsed_us + walk->reader->ahead_ms * 1000);
	ticks whole = MAX(end - run->time, 0) / run->duration;
	ticks gone = count_until(run, time_after(walk, elapsed_us - walk->past_us));

	run->count = run->count == UNKNOWN ? whole : MIN(run->count, whole);
	advance(run, MIN(gone, run->count));
}

static int64_t available_ms(const struct walk *walk, const struct run *at)
{
	ticks end_us = (at->time + at->duration - walk->time_offset) * SECOND_US / walk->timescale;

	return (int64_t)MAX((walk->began_us + walk->period_start_us + end_us) / 1000, 0);
}

/* Leaves `run` at its end. */
static bool give_run(struct walk *walk, struct run *run)
{
	bool is_by_clock = run->count == UNKNOWN && walk->reader->is_live;

	if (run->count == UNKNOWN && walk->period_us != UNKNOWN)
		run->count = count_until(run, time_after(walk, walk->period_us));
	if (is_by_clock && walk->began_us == UNKNOWN)
		return refuse(walk, MPD_AVAILABILITY_START, (struct slice){ 0 });
	if (is_by_clock)
		follow_clock(walk, run);
	if (run->count == UNKNOWN && walk->end_number == UINT64_MAX)
		return refuse(walk, MPD_PRESENTATION_DURATION, (struct slice){ 0 });
	for (; run->count && run->number <= walk->end_number; advance(run, 1))
		if (!give_template(walk, walk->media, run,
				   is_by_clock ? available_ms(walk, run) : 0))
			return false;
	return manifest_spend(walk->reader, STEP_BYTES);
}

/* What the element does not say goes on from where `run` has ended. */
static bool read_run(const struct walk *walk, const struct mpd_element *element, struct run *run)
{
	uint64_t time = (uint64_t)run->time, number = (uint64_t)run->number;
	uint64_t duration = 0, repeats = 0, next_time = 0;
	bool is_open = slice_starts_with(mpd_get(element, MPD_RUN_REPEATS), SLICE("-"));

	if (!get_number(walk, element, MPD_RUN_TIME, &time) ||
	    !get_number(walk, element, MPD_RUN_NUMBER, &number) ||
	    !get_number(walk, element, MPD_RUN_DURATION, &duration) ||
	    !get_number(walk, element->next, MPD_RUN_TIME, &next_time) ||
	    (!is_open && !get_number(walk, element, MPD_RUN_REPEATS, &repeats)))
		return false;
	if (!duration)
		return refuse(walk, MPD_RUN_DURATION, mpd_get(element, MPD_RUN_DURATION));
	*run = (struct run){ time, number, duration, (ticks)repeats + 1 };
	if (is_open)
		run->count = next_time ? count_until(run, next_time) : UNKNOWN;
	return true;
}

static bool give_templated(struct walk *walk)
{
	const struct mpd_element *timeline = inherit_child(walk, MPD_TIMELINE);
	uint64_t number = 1, duration = 0;

	walk->media = inherit(walk, MPD_MEDIA);
	walk->timescale = 1;
	walk->time_offset = 0;
	walk->end_number = UINT64_MAX;
	if (!inherit_number(walk, MPD_TIMESCALE, &walk->timescale) ||
	    !inherit_number(walk, MPD_TIME_OFFSET, &walk->time_offset) ||
	    !inherit_number(walk, MPD_END_NUMBER, &walk->end_number) ||
	    !inherit_number(walk, MPD_START_NUMBER, &number) ||
	    !inherit_number(walk, MPD_DURATION, &duration))
		return false;
	if (!walk->timescale || walk->timescale > UINT32_MAX)
		return refuse(walk, MPD_TIMESCALE, inherit(walk, MPD_TIMESCALE));
	if (!walk->media.length)
		return refuse(walk, MPD_MEDIA, walk->media);

	/* With neither a timeline nor a duration there is one segment. */
	struct run run = { timeline ? 0 : walk->time_offset, number, duration ?: 1,
			   duration ? UNKNOWN : 1 };

	if (!timeline)
		return give_run(walk, &run);
	for (const struct mpd_element *each = mpd_child(timeline, MPD_RUN); each; each = each->next)
		if (!read_run(walk, each, &run) || !give_run(walk, &run))
			return false;
	return true;
}

/* An entry without a name is a range of the file that the BaseURL names. */
static bool give_listed(struct walk *walk)
{
	const struct mpd_element *first = inherit_child(walk, MPD_SEGMENT_URL);
	struct slice previous = { 0 };

	if (!first)
		return !walk->has_base_url || give(walk, SLICE(""), true, 0);
	for (const struct mpd_element *each = first; each; each = each->next) {
		struct slice name = mpd_get(each, MPD_MEDIA);
		bool is_repeated = each != first && slice_equal(name, previous);

		if (!(is_repeated ? manifest_spend(walk->reader, STEP_BYTES + name.length)
				  : give(walk, name.data ? name : SLICE(""), true, 0)))
			return false;
		previous = name;
	}
	return true;
}

static enum mpd_kind find_scheme(const struct walk *walk)
{
	for (int level = 0; level < LEVEL_COUNT; level++)
		for (enum mpd_kind kind = MPD_SEGMENT_TEMPLATE; kind >= MPD_SEGMENT_BASE; kind--)
			if (mpd_child(walk->levels[level], kind))
				return kind;
	return MPD_SEGMENT_BASE;
}

/* Further BaseURLs of one element are other places for the same files. */
static bool apply_base_url(struct walk *walk, const struct mpd_element *element,
			   struct arena *arena)
{
	const struct mpd_element *base_url = mpd_child(element, MPD_BASE_URL);
	struct http_url outer = walk->base;

	if (!base_url)
		return true;
	walk->has_base_url = true;
	if (!http_url_resolve(&walk->base, &outer, base_url->text, arena))
		return error_set(walk->reader->error,
				 "the MPD's BaseURL \"%.64s\" is no http or https URL",
				 base_url->text.data);
	return manifest_spend(walk->reader, base_url->text.length + walk->base.target.length);
}

static bool give_files(struct walk *walk, struct arena *arena)
{
	walk->track++;
	walk->base = walk->reader->url;
	walk->has_base_url = false;
	walk->scheme = find_scheme(walk);
	if (!apply_base_url(walk, walk->root, arena))
		return false;
	for (int level = LEVEL_COUNT; level--;)
		if (!apply_base_url(walk, walk->levels[level], arena))
			return false;

	struct slice template = inherit(walk, MPD_INITIALIZATION_TEMPLATE);
	struct slice source = mpd_get(inherit_child(walk, MPD_INITIALIZATION), MPD_SOURCE_URL);

	if (template.length ? !give_template(walk, template, NULL, 0)
			    : source.length && !give(walk, source, false, 0))
		return false;
	return walk->scheme == MPD_SEGMENT_TEMPLATE ? give_templated(walk) : give_listed(walk);
}

static bool give_representation(struct walk *walk)
{
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);

	bool is_sound = give_files(walk, &arena);

	arena_release(&arena);
	return is_sound;
}

/* A period begins where the one before it ended, and ends where the next or the whole does. */
static bool time_period(struct walk *walk, const struct mpd_element *period)
{
	int64_t end_us = UNKNOWN;

	walk->period_start_us += MAX(walk->period_us, 0);
	if (walk->period_start_us > INT64_MAX / 4)
		return error_set(walk->reader->error, "the MPD's periods are too long");
	walk->period_us = UNKNOWN;
	if (!get_duration(walk, period, MPD_START, &walk->period_start_us) ||
	    !get_duration(walk, period, MPD_DURATION, &walk->period_us) ||
	    !(period->next ? get_duration(walk, period->next, MPD_START, &end_us)
			   : get_duration(walk, walk->root, MPD_PRESENTATION_DURATION, &end_us)))
		return false;
	if (walk->period_us == UNKNOWN && end_us != UNKNOWN)
		walk->period_us = MAX(end_us - walk->period_start_us, 0);
	return true;
}

static bool give_period(struct walk *walk, const struct mpd_element *period)
{
	if (!time_period(walk, period))
		return false;
	walk->levels[IN_PERIOD] = period;
	for (const struct mpd_element *set = mpd_child(period, MPD_ADAPTATION_SET); set;
	     set = set->next) {
		walk->levels[IN_ADAPTATION_SET] = set;
		for (const struct mpd_element *each = mpd_child(set, MPD_REPRESENTATION); each;
		     each = each->next) {
			walk->levels[IN_REPRESENTATION] = each;
			if (!give_representation(walk))
				return false;
		}
	}
	return true;
}

static bool give_presentation(struct walk *walk)
{
	struct slice began = mpd_get(walk->root, MPD_AVAILABILITY_START);

	walk->reader->is_live = slice_equal(mpd_get(walk->root, MPD_TYPE), SLICE("dynamic"));
	if (walk->reader->is_live && began.data && !mpd_parse_time(began, &walk->began_us))
		return refuse(walk, MPD_AVAILABILITY_START, began);
	if (!get_duration(walk, walk->root, MPD_BUFFER_DEPTH, &walk->past_us))
		return false;
	walk->past_us = MIN(walk->past_us, MAX_PAST_US);
	for (const struct mpd_element *period = mpd_child(walk->root, MPD_PERIOD); period;
	     period = period->next)
		if (!give_period(walk, period))
			return false;
	return true;
}

bool dash_read(struct manifest_reader *reader, struct slice text)
{
	struct walk walk = { .reader = reader, .began_us = UNKNOWN, .past_us = MAX_PAST_US };
	struct arena tree;

	arena_init(&tree, MAX_TREE_BYTES);
	walk.root = mpd_parse(text, &tree, reader->error);

	bool is_sound = walk.root && give_presentation(&walk);

	buffer_release(&walk.name);
	arena_release(&tree);
	return is_sound;
}
