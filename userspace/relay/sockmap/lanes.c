#include "relay/sockmap/lanes.h"

#include "http/announcement.h"
#include "net/lending.h"

/* Lanes take descriptors and ports that the daemon's own relay and its origins need too. */
#define CONNECTIONS_PER_LANE 4
#define MAX_LANES_PER_THREAD 1024

static __thread size_t lane_count;

static bool has_room(const struct lanes *lanes)
{
	size_t connections = http_server_options(lanes->client->server)->max_connections;

	return lane_count < MIN(connections / CONNECTIONS_PER_LANE, MAX_LANES_PER_THREAD);
}

static unsigned choose_place(struct lanes *lanes)
{
	for (unsigned i = 0; i < SOCKMAP_LANES; i++)
		if (!lanes->items[i].stream)
			return i;
	return lanes->next_replaced++ % SOCKMAP_LANES;
}

void lanes_open(struct lanes *lanes, const struct member *member, uint8_t owner,
		struct relay_peer *peer, uint64_t purge_sequence)
{
	for (unsigned i = 0; i < SOCKMAP_LANES; i++) {
		if (lanes->items[i].stream && lanes->items[i].owner == owner) {
			lanes->session->lane_purges[i] = purge_sequence;
			return;
		}
	}
	if (!has_room(lanes))
		return;

	unsigned index = choose_place(lanes);
	struct stream *stream =
		stream_connect(&member->plaintext_peer, NULL, NULL,
			       lanes->settings->peer_timeout_ms, lanes->client->task);

	if (!stream)
		return;
	stream_connect_as_neighbour(stream, lanes->settings->listen_plaintext);
	lending_begin(stream);
	http_announce(stream, stream_peer(lanes->client->stream));
	lanes_close(lanes, index);
	lanes->items[index] = (struct lane){ .stream = stream, .peer = peer, .owner = owner };
	lanes->session->lane_purges[index] = purge_sequence;
	lane_count++;
}

/* False if it is to be closed. */
static bool tend(struct lanes *lanes, unsigned index)
{
	struct lane *lane = &lanes->items[index];

	if (stream_error(lane->stream) || lending_has_hung_up(lane->stream) ||
	    !relay_peer_is_up(lane->peer))
		return false;
	if (lane->is_added)
		return lanes->session->lane_owners[index] != SOCKMAP_NOBODY;

	/* No byte of the client's may overtake the announcement. */
	if (!stream_is_flushed(lane->stream))
		return true;
	lane->is_added = sockmap_add_lane(lanes->sockmap, lanes->session, index, lane->owner,
					  lending_descriptor(lane->stream));
	return lane->is_added;
}

void lanes_tend(struct lanes *lanes)
{
	for (unsigned i = 0; i < SOCKMAP_LANES; i++)
		if (lanes->items[i].stream && !tend(lanes, i))
			lanes_close(lanes, i);
}

void lanes_close(struct lanes *lanes, unsigned index)
{
	struct lane *lane = &lanes->items[index];

	if (!lane->stream)
		return;
	if (lane->is_added)
		sockmap_release(lanes->sockmap, lending_descriptor(lane->stream));
	__atomic_store_n(&lanes->session->lane_owners[index], SOCKMAP_NOBODY, __ATOMIC_SEQ_CST);

	/* A reset leaves no port waiting. */
	stream_close(lane->stream, STREAM_RESET);
	*lane = (struct lane){ 0 };
	lane_count--;
}

void lanes_close_all(struct lanes *lanes)
{
	for (unsigned i = 0; i < SOCKMAP_LANES; i++)
		lanes_close(lanes, i);
}
