/* The XML of a DASH presentation, reduced to the elements and attributes that name its files. */
#pragma once

#include "base/arena.h"
#include "base/error.h"

#define MPD_ELEMENTS(X)                        \
	X(ROOT, "MPD")                         \
	X(PERIOD, "Period")                    \
	X(ADAPTATION_SET, "AdaptationSet")     \
	X(REPRESENTATION, "Representation")    \
	X(BASE_URL, "BaseURL")                 \
	X(SEGMENT_BASE, "SegmentBase")         \
	X(SEGMENT_LIST, "SegmentList")         \
	X(SEGMENT_TEMPLATE, "SegmentTemplate") \
	X(INITIALIZATION, "Initialization")    \
	X(SEGMENT_URL, "SegmentURL")           \
	X(TIMELINE, "SegmentTimeline")         \
	X(RUN, "S")

#define MPD_ATTRIBUTES(X)                                     \
	X(TYPE, "type")                                       \
	X(AVAILABILITY_START, "availabilityStartTime")        \
	X(PRESENTATION_DURATION, "mediaPresentationDuration") \
	X(BUFFER_DEPTH, "timeShiftBufferDepth")               \
	X(START, "start")                                     \
	X(DURATION, "duration")                               \
	X(ID, "id")                                           \
	X(BANDWIDTH, "bandwidth")                             \
	X(MEDIA, "media")                                     \
	X(INITIALIZATION_TEMPLATE, "initialization")          \
	X(SOURCE_URL, "sourceURL")                            \
	X(TIMESCALE, "timescale")                             \
	X(TIME_OFFSET, "presentationTimeOffset")              \
	X(START_NUMBER, "startNumber")                        \
	X(END_NUMBER, "endNumber")                            \
	X(RUN_TIME, "t")                                      \
	X(RUN_NUMBER, "n")                                    \
	X(RUN_DURATION, "d")                                  \
	X(RUN_REPEATS, "r")

#define X(id, name) MPD_##id,
enum mpd_kind {
	MPD_ELEMENTS(X) MPD_KIND_COUNT
};
enum mpd_attribute {
	MPD_ATTRIBUTES(X) MPD_ATTRIBUTE_COUNT
};
#undef X

struct mpd_element {
	const struct mpd_element *next; /* among its parent's children of its kind */
	const struct mpd_element **children; /* the first of each kind; NULL without any */
	struct mpd_value *values;
	struct slice text; /* of a BaseURL, trimmed */
};

/* The name of the first element, without a prefix; empty if it is no XML. False if it is cut. */
bool mpd_find_root(struct slice start, struct slice *name);

/* NULL for a fault. Documents with a DTD are refused, so there are no entities to expand. */
const struct mpd_element *mpd_parse(struct slice text, struct arena *arena, struct error *error);

/* These two take NULL too. An absent attribute's `data` is NULL; a NUL follows any other. */
const struct mpd_element *mpd_child(const struct mpd_element *element, enum mpd_kind kind);
struct slice mpd_get(const struct mpd_element *element, enum mpd_attribute attribute);

const char *mpd_attribute_name(enum mpd_attribute attribute);

/* XML Schema's duration and dateTime. A time without a zone is taken for UTC. */
bool mpd_parse_duration(struct slice text, int64_t *duration_us);
bool mpd_parse_time(struct slice text, int64_t *wall_us);
