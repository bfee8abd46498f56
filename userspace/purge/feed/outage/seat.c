#include "purge/feed/outage/seat.h"

#include <inttypes.h>
#include <xxhash.h>

#define FORMAT "1"
#define MAX_TRUST_MS 600000

/* A confirmation is waited out for longer than it counts, in case the holder's clock is slow. */
#define DRIFT_DIVISOR 16

void seat_format(struct buffer *value, const struct seat *seat)
{
	char text[ADDRESS_TEXT_BYTES];

	buffer_printf(value, FORMAT " %" PRId64 " %s", seat->trust_ms,
		      address_format(&seat->address, text).data);
	for (size_t i = 0; i < seat->witness_count; i++)
		buffer_printf(value, " %s", seat->witnesses[i].name);
}

bool seat_parse(struct seat *seat, struct slice value)
{
	struct error ignored;
	uint64_t trust_ms;

	*seat = (struct seat){ 0 };
	if (!slice_equal(slice_cut(&value, ' '), SLICE(FORMAT)) ||
	    !slice_to_u64(slice_cut(&value, ' '), &trust_ms) || trust_ms > MAX_TRUST_MS ||
	    !address_parse(&seat->address, slice_cut(&value, ' '), &ignored))
		return false;
	seat->trust_ms = (int64_t)trust_ms;
	while (value.length) {
		struct slice name = slice_cut(&value, ' ');

		if (seat->witness_count == SEAT_MAX_WITNESSES || !cluster_name_is_valid(name))
			return false;
		memcpy(seat->witnesses[seat->witness_count++].name, name.data, name.length);
	}
	return true;
}

static uint64_t rank_of(const struct seat_witness *witness)
{
	return XXH3_64bits(witness->name, strlen(witness->name));
}

void seat_consider(struct seat *seat, struct slice name, const struct address *address)
{
	struct seat_witness offered = { .address = *address };
	struct seat_witness *witnesses = seat->witnesses;
	size_t at = 0;

	memcpy(offered.name, name.data, MIN(name.length, CLUSTER_NAME_MAX_BYTES));
	while (at < seat->witness_count && rank_of(&witnesses[at]) < rank_of(&offered))
		at++;
	if (at == SEAT_MAX_WITNESSES)
		return;
	if (at == seat->witness_count || strcmp(witnesses[at].name, offered.name) != 0) {
		seat->witness_count = MIN(seat->witness_count + 1, SEAT_MAX_WITNESSES);
		memmove(&witnesses[at + 1], &witnesses[at],
			(seat->witness_count - at - 1) * sizeof(*witnesses));
	}
	witnesses[at] = offered;
}

/* How many witnesses make a majority together with the holder. */
static size_t needed_witnesses(const struct seat *seat)
{
	return (seat->witness_count + 1) / 2;
}

/* The highest value that at least `wanted` of the witnesses have reached; 0 if there are fewer. */
static uint64_t reached_by(const struct seat *seat, const uint64_t *values, size_t wanted)
{
	uint64_t best = 0;

	for (size_t i = 0; i < seat->witness_count; i++) {
		size_t count = 0;

		for (size_t j = 0; j < seat->witness_count; j++)
			count += values[j] >= values[i];
		if (count >= wanted)
			best = MAX(best, values[i]);
	}
	return best;
}

int64_t seat_confirmed_until_ms(const struct seat *seat, const int64_t *asked_ms, int64_t now_ms)
{
	int64_t since_ms = now_ms;

	if (seat->witness_count)
		since_ms = (int64_t)reached_by(seat, (const uint64_t *)asked_ms,
					       needed_witnesses(seat));
	return since_ms ? since_ms + seat->trust_ms : 0;
}

uint64_t seat_barrier(const struct seat *seat, const uint64_t *sequences)
{
	return reached_by(seat, sequences, seat->witness_count - needed_witnesses(seat) + 1);
}

uint64_t seat_settle(struct seat_watch *watch, const struct seat *seat, uint64_t barrier,
		     int64_t now_ms)
{
	while (watch->count && watch->sightings[0].due_ms <= now_ms) {
		watch->settled = watch->sightings[0].sequence;
		memmove(watch->sightings, watch->sightings + 1,
			--watch->count * sizeof(*watch->sightings));
	}
	if (barrier >
	    (watch->count ? watch->sightings[watch->count - 1].sequence : watch->settled)) {
		/* Putting the last one off only makes its purges wait longer. */
		watch->count = MIN(watch->count + 1, SEAT_MAX_SIGHTINGS);
		watch->sightings[watch->count - 1].sequence = barrier;
		watch->sightings[watch->count - 1].due_ms =
			now_ms + seat->trust_ms + seat->trust_ms / DRIFT_DIVISOR + 1;
	}
	return watch->settled;
}
