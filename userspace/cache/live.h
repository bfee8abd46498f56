/*
 * Follows live streams by their manifests, for origins that give segments no lifetime. A segment's
 * name is used again only when its stream restarts. So while the manifest shows one run going on,
 * a new segment can be shared; once it shows anything else, the stored segments are validated.
 *
 * A manifest speaks for its folder and two levels below. Any thread may call these.
 */
#pragma once

#include <pthread.h>

#include "cache/object.h"
#include "cache/rules/media.h"

#define LIVE_SETS 2048
#define LIVE_WAYS 4

/* Of one manifest, or of one folder. The one that changed longest ago makes room for another. */
struct live_note {
	uint64_t name;
	int64_t changed_ms;
	int64_t restarted_ms; /* for a folder */
	struct media_progress progress;
};

struct live_streams {
	pthread_mutex_t lock;
	_Atomic int64_t restarted_ms; /* the latest of any stream */
	struct live_note notes[LIVE_SETS][LIVE_WAYS];
};

/* For each object that comes from the origin, with its body or the start of that. */
void live_observe(struct live_streams *streams, const struct object_content *content,
		  struct slice body, int64_t now_ms);

/* How long a new segment at this URL may be shared; 0 unless a running stream is being followed. */
uint32_t live_segment_s(struct live_streams *streams, struct slice zone, struct slice url,
			int64_t now_ms);

/* Whether it is a segment with no lifetime from the origin, whose stream has restarted since. */
bool live_is_outdated(struct live_streams *streams, const struct object *object, int64_t now_ms);
