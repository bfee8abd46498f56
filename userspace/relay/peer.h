/*
 * Another node as this one knows it: its connections, and whether it is marked off. Any thread may
 * call these; those that may send a probe need a thread that the relay has been started on.
 */
#pragma once

#include "cluster/view.h"
#include "origin/origin.h"

/* How long a peer that has failed is left alone before it is probed again. */
#define RELAY_OFF_MS 3000

struct relay;

struct relay_peer {
	struct member member; /* of which only the name and the addresses are kept current */
	struct origin_group *secure, *probes;
	struct origin_group *plaintext; /* NULL unless both nodes have such a listener */
	_Atomic int64_t lease;
	atomic_bool is_off;
	_Atomic uint64_t times_off;
	_Atomic uint64_t sent_secure_bytes, sent_plaintext_bytes; /* of bodies, to it */

	/* The peer's own. */
	struct list link;
	struct origin_peer for_requests, for_plaintext, for_probes;
	int64_t probe_interval_ms;
	_Atomic int64_t next_probe_ms;
	atomic_bool is_being_probed;
};

/* It lasts as long as the relay. NULL without memory. Takes a lock that is never held for long. */
struct relay_peer *relay_peer_find(struct relay *relay, const struct member *member);

struct relay_peers {
	size_t count;
	struct relay_peer *items[CLUSTER_MAX_MEMBERS];
};

/* The other members at this moment, sorted by name. None if `relay` is NULL. */
void relay_peer_list(struct relay *relay, struct relay_peers *peers);

/*
 * From any thread, when a member's heartbeats stop or return. It is marked off at once, without the
 * wait for a probe to fail; as ever, only a probe ends that.
 */
void relay_note_silence(struct relay *relay, const char *name, bool is_silent);

void relay_peer_destroy(struct relay_peer *peer);

/* False for NULL, and while it is marked off. Only a probe ends that; this sends one when due. */
bool relay_peer_is_up(struct relay_peer *peer);

/* The same, but it probes a peer that is up too: for when no response would show a failure. */
bool relay_peer_check(struct relay_peer *peer);
