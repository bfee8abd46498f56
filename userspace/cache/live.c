#include "cache/live.h"

#include <stdlib.h>
#include <xxhash.h>
#include <zlib.h>

#include "base/clock.h"
#include "cache/rules/coding.h"

#define FOLDER_LEVELS 3

/* As much is read of a compressed manifest as of a plain one, which is its first chunk. */
#define MAX_INFLATED_BYTES MIB
#define GZIP_WINDOW_BITS (MAX_WBITS + 16)

#define UNREAD_SEGMENT_S 10

/* A manifest that was not seen to change for this long may have gone through a restart unseen. */
#define MAX_PAUSE_MS 30000

static uint64_t name_of(struct slice zone, struct slice path)
{
	return XXH3_64bits_withSeed(path.data, path.length, XXH3_64bits(zone.data, zone.length))
		       ?: 1;
}

/* Shortens a path to the folder that holds it, with the final slash. False at the top. */
static bool go_up(struct slice *path)
{
	const char *slash = path->length > 1 ? memrchr(path->data, '/', path->length - 1) : NULL;

	if (slash)
		path->length = (size_t)(slash + 1 - path->data);
	return slash != NULL;
}

/* With the lock held: the note of that name, or else the one to replace. */
static struct live_note *locate(struct live_streams *streams, uint64_t name)
{
	struct live_note *set = streams->notes[name % LIVE_SETS], *oldest = set;

	for (struct live_note *note = set; note < set + LIVE_WAYS; note++) {
		if (note->name == name)
			return note;
		if (note->changed_ms < oldest->changed_ms)
			oldest = note;
	}
	return oldest;
}

static void note_folder(struct live_streams *streams, uint64_t name,
			const struct live_note *manifest, bool restarted)
{
	struct live_note *note = locate(streams, name);

	if (note->name != name)
		*note = (struct live_note){ .name = name };
	note->changed_ms = manifest->changed_ms;
	note->progress = manifest->progress;
	if (restarted)
		streams->restarted_ms = note->restarted_ms = manifest->changed_ms;
}

/* A finished stream that is seen for the first time is a recording, and changes nothing. */
static void note_manifest(struct live_streams *streams, const struct live_note *seen,
			  uint64_t folder)
{
	struct live_note *note = locate(streams, seen->name), before = *note;
	bool is_known = before.name == seen->name;

	if (is_known && before.progress.version == seen->progress.version)
		return;
	*note = *seen;
	if (!is_known && seen->progress.ended) {
		/* Recordings are many, and must not push out the streams that are running. */
		note->changed_ms -= MAX_PAUSE_MS;
		return;
	}
	note_folder(streams, folder, seen,
		    !is_known || seen->changed_ms - before.changed_ms > MAX_PAUSE_MS ||
			    !media_continues(&before.progress, &seen->progress));
}

/* What there is of the text, even if the gzip is cut short. Empty for any other coding. */
static struct slice inflate_start(struct slice gzip, char *room)
{
	z_stream stream = { .next_in = (Bytef *)gzip.data,
			    .avail_in = (uInt)gzip.length,
			    .next_out = (Bytef *)room,
			    .avail_out = MAX_INFLATED_BYTES };

	if (!room || inflateInit2(&stream, GZIP_WINDOW_BITS) != Z_OK)
		return SLICE("");
	while (inflate(&stream, Z_SYNC_FLUSH) == Z_STREAM_END)
		inflateReset(&stream);
	inflateEnd(&stream);
	return slice_make(room, MAX_INFLATED_BYTES - stream.avail_out);
}

/* Each change to a manifest that cannot be read counts as a restart. */
static bool guess_progress(const struct http_fields *fields, struct slice body,
			   struct media_progress *progress)
{
	*progress = (struct media_progress){ .version = XXH3_64bits(body.data, body.length),
					     .segment_s = UNREAD_SEGMENT_S };
	return !http_has_prefix(http_fields_get(fields, HTTP_CONTENT_TYPE), SLICE("text/html"));
}

static bool read_progress(const struct http_fields *fields, struct slice body,
			  struct media_progress *progress)
{
	struct slice modified = http_fields_get(fields, HTTP_LAST_MODIFIED);

	if (!coding_is_applied(fields))
		return media_read_progress(body, modified, progress);

	char *room = malloc(MAX_INFLATED_BYTES);
	struct slice text = inflate_start(body, room);
	bool is_known = text.length ? media_read_progress(text, modified, progress)
				    : guess_progress(fields, body, progress);

	free(room);
	return is_known;
}

void live_observe(struct live_streams *streams, const struct object_content *content,
		  struct slice body, int64_t now_ms)
{
	struct slice url = content->url, path = slice_cut(&url, '?');
	struct live_note seen = { .changed_ms = now_ms };

	if (content->status != 200 || media_classify(path, &content->fields) != MEDIA_MANIFEST ||
	    !read_progress(&content->fields, body, &seen.progress))
		return;
	seen.name = name_of(content->zone, path);
	go_up(&path);
	pthread_mutex_lock(&streams->lock);
	note_manifest(streams, &seen, name_of(content->zone, path));
	pthread_mutex_unlock(&streams->lock);
}

/* What the folders above a URL say together. */
static struct live_note look_above(struct live_streams *streams, struct slice zone,
				   struct slice url)
{
	struct slice path = slice_cut(&url, '?');
	struct live_note found = { 0 };

	pthread_mutex_lock(&streams->lock);
	for (int level = 0; level < FOLDER_LEVELS && go_up(&path); level++) {
		uint64_t name = name_of(zone, path);
		const struct live_note *note = locate(streams, name);

		if (note->name != name)
			continue;

		int64_t restarted_ms = MAX(found.restarted_ms, note->restarted_ms);

		if (note->changed_ms > found.changed_ms)
			found = *note;
		found.restarted_ms = restarted_ms;
	}
	pthread_mutex_unlock(&streams->lock);
	return found;
}

uint32_t live_segment_s(struct live_streams *streams, struct slice zone, struct slice url,
			int64_t now_ms)
{
	if (!streams->restarted_ms)
		return 0;

	struct live_note folder = look_above(streams, zone, url);

	return now_ms - folder.changed_ms <= MAX_PAUSE_MS ? folder.progress.segment_s : 0;
}

bool live_is_outdated(struct live_streams *streams, const struct object *object, int64_t now_ms)
{
	const struct object_content *content = &object->content;

	/* No object is born after it was fetched, and this test is all that most hits pay. */
	if (content->freshness.born_ms > streams->restarted_ms || !streams->restarted_ms ||
	    media_classify(content->url, &content->fields) != MEDIA_SEGMENT ||
	    freshness_is_explicit(&content->fields))
		return false;

	int64_t asked_ms = content->freshness.born_ms;

	if (object->place.asked_us)
		asked_ms = now_ms - (clock_monotonic_us() - object->place.asked_us) / 1000;
	return asked_ms < look_above(streams, content->zone, content->url).restarted_ms;
}
