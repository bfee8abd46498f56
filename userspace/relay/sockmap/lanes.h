/* The connections to owners that belong to one client connection. */
#pragma once

#include "http/connection.h"
#include "kernel/sockmap.h"
#include "relay/peer.h"

struct lanes {
	struct sockmap *sockmap;
	struct sockmap_session *session;
	struct http_connection *client; /* whose task is scheduled for all of their events */
	const struct config_cluster *settings;
	unsigned next_replaced;

	struct lane {
		struct stream *stream; /* NULL if there is none */
		struct relay_peer *peer;
		uint8_t owner;
		bool is_added;
	} items[SOCKMAP_LANES];
};

/*
 * While the session is taken. Opens none if there is one, or this thread has too many. The lane is
 * used until this node's purges go beyond that sequence.
 */
void lanes_open(struct lanes *lanes, const struct member *member, uint8_t owner,
		struct relay_peer *peer, uint64_t purge_sequence);

/* Gives those that have connected to the programs, and closes those that are of no more use. */
void lanes_tend(struct lanes *lanes);

/* Afterwards no more of a response comes through it. Harmless if it is not open. */
void lanes_close(struct lanes *lanes, unsigned index);
void lanes_close_all(struct lanes *lanes);
