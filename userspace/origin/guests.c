#include "origin/guests.h"

#include <stdio.h>
#include <stdlib.h>

#define HOSTNAME_BYTES 256
#define URL_BYTES (sizeof("https://[]:65535") + HOSTNAME_BYTES)

struct guest {
	struct origin origin;
	struct refcount references;
	struct list link; /* in its sponsor's, where the most recently used is last */
	char url[URL_BYTES], hostname[HOSTNAME_BYTES];
};

static struct guest *guest_of(struct origin *origin)
{
	return CONTAINER_OF(origin, struct guest, origin);
}

static void guest_drop(struct guest *guest)
{
	if (!guest || !refcount_drop(&guest->references))
		return;
	resolver_name_release(&guest->origin.name);
	free(guest);
}

static struct slice scheme_text(bool secure)
{
	return secure ? SLICE("https://") : SLICE("http://");
}

static struct guest *create(struct origin *sponsor, const struct http_url *url)
{
	struct guest *guest = calloc(1, sizeof(*guest));
	struct slice scheme = scheme_text(url->secure);

	if (!guest)
		return NULL;

	struct origin *origin = &guest->origin;

	(void)snprintf(guest->url, sizeof(guest->url), "%s%.*s", scheme.data,
		       SLICE_PRINT(url->authority));
	(void)snprintf(guest->hostname, sizeof(guest->hostname), "%.*s",
		       SLICE_PRINT(url->hostname));
	refcount_init(&guest->references);
	origin->group = sponsor->group;
	origin->sponsor = sponsor;
	origin->url = guest->url;
	origin->authority = slice_from_string(guest->url + scheme.length);
	origin->path_prefix = sponsor->path_prefix;
	origin->host =
		sponsor->host.data == sponsor->authority.data ? origin->authority : sponsor->host;
	origin->tls = url->secure ? sponsor->group->tls : NULL;
	resolver_name_init(&origin->name, guest->hostname, url->port, sponsor->name.name_servers);
	return guest;
}

/* With the sponsor locked. It is taken off the list. */
static struct guest *find(struct origin *sponsor, const struct http_url *url)
{
	for (struct list *link = sponsor->guests.previous; link != &sponsor->guests;
	     link = link->previous) {
		struct guest *guest = CONTAINER_OF(link, struct guest, link);

		if (!guest->origin.tls != url->secure &&
		    slice_equal(guest->origin.authority, url->authority)) {
			list_remove(link);
			sponsor->guest_count--;
			return guest;
		}
	}
	return NULL;
}

struct origin *origin_guest_take(struct origin *sponsor, const struct http_url *url)
{
	struct guest *forgotten = NULL;

	pthread_mutex_lock(&sponsor->lock);

	struct guest *guest = find(sponsor, url) ?: create(sponsor, url);

	if (guest) {
		origin_hold(&guest->origin);
		list_append(&sponsor->guests, &guest->link);
		sponsor->guest_count++;
	}
	if (sponsor->guest_count > ORIGIN_MAX_GUESTS) {
		forgotten = CONTAINER_OF(list_pop(&sponsor->guests), struct guest, link);
		sponsor->guest_count--;
	}
	pthread_mutex_unlock(&sponsor->lock);
	guest_drop(forgotten);
	return guest ? &guest->origin : NULL;
}

struct origin *origin_take_for_host(struct origin *listed, struct slice host, struct arena *arena)
{
	if (!listed->is_mirror)
		return origin_hold(listed);

	struct slice port = slice_skip(listed->authority, strlen("*"));
	struct slice text = ARENA_JOIN(arena, scheme_text(listed->tls), http_host_name(host), port);
	struct http_url url;

	return http_url_parse(&url, text, arena) ? origin_guest_take(listed, &url) : NULL;
}

void origin_guests_release(struct origin *sponsor)
{
	for (struct list *link; (link = list_pop(&sponsor->guests));)
		guest_drop(CONTAINER_OF(link, struct guest, link));
}

struct origin *origin_hold(struct origin *origin)
{
	refcount_hold(&origin->group->references);
	if (origin_is_guest(origin))
		refcount_hold(&guest_of(origin)->references);
	return origin;
}

void origin_drop(struct origin *origin)
{
	if (!origin)
		return;

	struct origin_group *group = origin->group;

	if (origin_is_guest(origin))
		guest_drop(guest_of(origin));
	origin_group_drop(group);
}
