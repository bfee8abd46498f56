/* What a survey says of the nodes that are no members, but may be serving on their seats. */
#include <stdlib.h>

#include "base/clock.h"
#include "purge/feed/outage/outage.h"

static const struct outage_reader *find_member(const struct outage_reader *members, size_t count,
					       struct slice name)
{
	for (size_t i = 0; i < count; i++)
		if (slice_equal(members[i].name, name))
			return &members[i];
	return NULL;
}

static uint64_t read_barrier(const struct seat *seat, uint64_t log,
			     const struct outage_reader *members, size_t member_count)
{
	uint64_t sequences[SEAT_MAX_WITNESSES] = { 0 };

	for (size_t i = 0; i < seat->witness_count; i++) {
		const struct outage_reader *witness = find_member(
			members, member_count, slice_from_string(seat->witnesses[i].name));

		if (witness && witness->position.log == log)
			sequences[i] = witness->position.sequence;
	}
	return seat_barrier(seat, sequences);
}

static struct outage_watch recall_watch(const struct outage *outage, const struct etcd_entry *seat,
					uint64_t log)
{
	for (size_t i = 0; i < outage->watch_count; i++) {
		const struct outage_watch *known = &outage->watches[i];

		if (known->lease == seat->lease && known->revision == seat->mod_revision &&
		    known->log == log)
			return *known;
	}
	return (struct outage_watch){ seat->lease, seat->mod_revision, .log = log };
}

/* The seats of members are watched too, so that a dead one's lease and seat are waited out at once.
 */
void outage_survey(struct outage *outage, const struct etcd_entry *seats, size_t seat_count,
		   const struct outage_reader *members, size_t member_count, struct buffer *report)
{
	struct outage_watch *watches = calloc(seat_count + 1, sizeof(*watches));
	struct feed *feed = outage->feed;

	if (!watches) {
		report->failed = true;
		return;
	}
	pthread_mutex_lock(&feed->lock);
	for (size_t i = 0; i < seat_count; i++) {
		struct slice shown = slice_skip(seats[i].key, strlen(CLUSTER_MEMBERS_PREFIX));
		struct purge_position position = { .log = feed->position.log };
		struct seat seat;

		watches[i] = recall_watch(outage, &seats[i], position.log);
		if (seat_parse(&seat, seats[i].value))
			position.sequence = seat_settle(
				&watches[i].watch, &seat,
				read_barrier(&seat, position.log, members, member_count),
				clock_monotonic_ms());
		if (!find_member(members, member_count, slice_skip(shown, 1)))
			feed_append_reader(report, &position, shown);
	}
	free(outage->watches);
	outage->watches = watches;
	outage->watch_count = seat_count;
	pthread_mutex_unlock(&feed->lock);
}
