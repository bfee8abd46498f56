#include "store/read/ahead.h"

#include "base/clock.h"
#include "store/internal.h"

#define MAX_WINDOW_BYTES GATHER_RUN_BYTES
#define MAX_RECORDS 256
/* A request that has no more than this left is expected to take it. */
#define EXPECTED_BYTES (8 * MIB)
/* One that has more starts with this window if there is credit, and otherwise with the smaller. */
#define FIRST_WINDOW_BYTES (4 * MIB)
#define MIN_WINDOW_BYTES MIB
/* A shorter streak may be chance. */
#define MIN_STREAK_BYTES (256 * KIB)
/* The window is this many times the streak, but no more than its reader takes in the horizon. */
#define GROWTH 2
#define HORIZON_MS 30000
/* A guess may cost this share of its streak, of the credit, or of the room that is left. */
#define SHARE_DIVISOR 4
/* The end of a segment leaves a gap of less than one record. */
#define MAX_GAP_BYTES (FORMAT_LARGEST_PAYLOAD_BYTES + 512 * KIB)

struct window {
	uint64_t expected_bytes, guessed_bytes; /* what is left of each */
};

static uint64_t guess_from(struct streak streak, uint64_t proven_bytes)
{
	uint64_t elapsed_ms = (uint64_t)(clock_monotonic_ms() - streak.began_ms);

	if (proven_bytes < MIN_STREAK_BYTES)
		return 0;
	return MIN(streak.bytes * GROWTH, streak.bytes * HORIZON_MS / (elapsed_ms + 1));
}

/* `record` is the one that was asked for, and `proven_bytes` is its streak without it. */
static struct window plan(struct store_disk *disk, const struct shelved *record,
			  uint64_t proven_bytes, uint64_t wanted_bytes)
{
	uint64_t credit = shelf_note_demand(disk, record), room = shelf_room_bytes(disk->store);
	bool is_long = wanted_bytes > EXPECTED_BYTES;
	uint64_t expected = is_long ? 0 : MIN(wanted_bytes, room);
	struct streak streak = { record->streak.bytes + expected, record->streak.began_ms };
	uint64_t guess = MAX(guess_from(streak, proven_bytes), is_long ? FIRST_WINDOW_BYTES : 0);

	guess = MIN(guess, MAX(streak.bytes, credit) / SHARE_DIVISOR);
	if (is_long)
		guess = MIN(MAX(guess, MIN_WINDOW_BYTES), wanted_bytes);
	return (struct window){ expected, MIN(guess, MIN(MAX_WINDOW_BYTES - expected,
							 room / SHARE_DIVISOR)) };
}

static uint64_t length_of(const struct store_read *read)
{
	return read->blob ? read->payload.length : read->extent.length;
}

/* The page cache keeps the others. */
static struct store_read read_to_keep(const struct fetch_result *found)
{
	return found->is_direct ? found->read : (struct store_read){ 0 };
}

static bool is_worth_reading(const struct fetch_target *next, const struct shelved *last,
			     const struct window *window)
{
	struct store_disk *disk = next->disk;
	uint64_t end = last->offset + record_bytes(last->payload_bytes);

	if (next->offset < end || next->offset - end > MAX_GAP_BYTES ||
	    (!window->expected_bytes && next->size / 2 >= window->guessed_bytes))
		return false;
	return !shelf_has(disk, next->offset, next->lap) &&
	       !(next->may_be_paged && device_is_resident(&disk->device, next->offset, next->size));
}

/* Reads the record that `link` names, and moves `last` and `link` on to it. */
static bool step(struct store_disk *disk, struct shelved *last, struct record_link *link,
		 struct window *window)
{
	struct store_key key = link->next;
	struct fetch_result found = { 0 };
	struct fetch_target target;

	if (!link_has_next(link) || !(window->expected_bytes || window->guessed_bytes) ||
	    !read_aim(disk->store, &key, false, &found.read, &target)) {
		blob_drop(found.read.blob);
		return false;
	}
	if (target.disk != disk || !is_worth_reading(&target, last, window))
		return false;
	readers_take_turn(disk, TURN_TO_READ);
	disk->readers.ahead_offset = target.offset;
	if (!read_unasked(&target, shelf_takes_blobs(disk->store), &found)) {
		readers_note_read_ahead(disk, target.offset);
		return false;
	}

	uint64_t bytes = length_of(&found.read);
	uint64_t *left = window->expected_bytes ? &window->expected_bytes : &window->guessed_bytes;

	*last = (struct shelved){ .key = key,
				  .offset = target.offset,
				  .lap = target.lap,
				  .payload_bytes = bytes,
				  .read = read_to_keep(&found),
				  .streak = { last->streak.bytes + bytes, last->streak.began_ms },
				  .account = last->account,
				  .is_guess = !window->expected_bytes };
	*left -= MIN(bytes, *left);
	/* Part of the next object would save its reader no seek. */
	if (!link->rest_bytes && found.link.rest_bytes > window->guessed_bytes)
		*window = (struct window){ 0 };
	*link = found.link;
	disk->counters.read_ahead_bytes += bytes;
	shelf_put(disk, last);
	blob_drop(found.read.blob);
	readers_note_read_ahead(disk, target.offset);
	return true;
}

bool ahead_read(const struct read_request *request, const struct fetch_target *asked,
		const struct fetch_result *found)
{
	struct store_disk *disk = asked->disk;
	struct record_link link = found->link;
	uint64_t wanted_bytes = MIN(request->more_bytes, link.rest_bytes);
	struct streak before = shelf_find_streak(disk, link.previous);
	struct shelved last = {
		.key = request->key,
		.offset = asked->offset,
		.lap = asked->lap,
		.payload_bytes = length_of(&found->read),
		.streak = { before.bytes + length_of(&found->read), before.began_ms },
		.account = request->flags & STORE_READ_WHOLE && wanted_bytes > EXPECTED_BYTES
				   ? SHELF_WHOLE_OBJECTS
				   : SHELF_GUESSES,
	};
	struct window window = plan(disk, &last, before.bytes, wanted_bytes);
	size_t count = 0;

	while (count < MAX_RECORDS && step(disk, &last, &link, &window))
		count++;
	return count;
}
