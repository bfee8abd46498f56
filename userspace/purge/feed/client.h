/* HTTPS to a parent's admin listener, with its token. One thread at a time uses a client. */
#pragma once

#include "base/error.h"
#include "cluster/transfer.h"
#include "purge/feed/settings.h"

struct feed_client {
	const struct config_parent *settings;
	struct curl_slist *headers;
	const char *base;
	struct transfer transfer;
};

/* Into a zeroed client, which must not move. `ca` is PEM that outlives it, or empty. */
bool feed_client_init(struct feed_client *client, const struct config_parent *settings,
		      struct slice ca);

/* Harmless on a zeroed client. */
void feed_client_release(struct feed_client *client);

/* Starts a GET, or a POST if `body` is given. `header` is one more line. */
void feed_client_begin(struct feed_client *client, const char *base, const char *target,
		       const char *header, const char *body);

/* Makes progress. Returns after a moment at the latest, so that the caller can give up. */
void feed_client_wait(struct feed_client *client);

/* 0 without a response. */
long feed_client_status(const struct feed_client *client);

/* Whether the parent may have seen the request. */
bool feed_client_has_sent(const struct feed_client *client);

/* Says why it has ended, in the parent's words if there are any. */
void feed_client_explain(const struct feed_client *client, struct error *error);
