/*
 * Following an origin's redirects: where to, with which fields, and what the response at the end
 * takes over from them. No Location is remembered, so each fetch gets a signed link of its own.
 */
#pragma once

#include "origin/group.h"

#define ORIGIN_MAX_REDIRECTS 5

/* The redirects that one fetch has followed. A zeroed one has none. */
struct redirect_trail {
	unsigned count;
	struct http_url url; /* where the last leads */
	bool is_away; /* from the origin that was asked first; a way back does not undo that */
	bool is_private, is_unstorable;
	struct http_fields inherited;
};

/*
 * Whether `response`, from `origin` for `target`, is a redirect that its group follows. If so, it
 * is added to the trail. `request` is the fetch's own.
 */
bool redirect_follow(struct redirect_trail *trail, const struct origin *origin, struct slice target,
		     const struct http_request *request, const struct http_response *response,
		     struct arena *arena);

/* Gives a copy of the fetch's request the target and the fields for the end of the trail. */
void redirect_address(const struct redirect_trail *trail, const struct origin_group *group,
		      struct http_request *request, struct arena *arena);

/* Whether the status is one with which object stores refuse a link that has expired. */
bool redirect_may_have_expired(const struct redirect_trail *trail, unsigned status);

/* Makes the response at the end of the trail fit to stand for the first URL. */
void redirect_present(const struct redirect_trail *trail, const struct origin_group *group,
		      struct http_response *response);
