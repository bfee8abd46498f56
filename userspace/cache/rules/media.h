/* What the cache knows of HLS and DASH. Pure functions. */
#pragma once

#include "http/fields.h"

enum media_kind {
	MEDIA_NONE,
	MEDIA_MANIFEST,
	MEDIA_SEGMENT, /* any audio or video that could be one */
};

/* By the name at the end of a target or URL, or by the response's type. */
enum media_kind media_classify(struct slice target, const struct http_fields *response);

/* A request that is made ahead of need says so as a browser's does, in Sec-Purpose. */
bool media_is_prefetch(const struct http_fields *request);
void media_mark_prefetch(struct http_fields *request);

/* How far a stream had come when one version of its manifest was written. */
struct media_progress {
	uint64_t version; /* differs if the manifest does */
	uint64_t epoch; /* differs between runs, if the format tells them apart */
	uint64_t position; /* the number of the next segment, if the format has one */
	uint32_t segment_s; /* how long players at the live edge go on asking for one segment */
	bool ended;
	bool changes_in_place; /* it may change while `position` does not */
};

/* False for a manifest that says nothing of progress, such as a list of other playlists. */
bool media_read_progress(struct slice manifest, struct slice last_modified,
			 struct media_progress *progress);

/* Whether the later of two different versions plainly belongs to the same run. */
bool media_continues(const struct media_progress *earlier, const struct media_progress *later);
