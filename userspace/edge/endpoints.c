#include "edge/endpoints.h"

#include <stdio.h>
#include <stdlib.h>

#include "cluster/settings.h"
#include "net/listener.h"

static bool bind_list(struct endpoints *endpoints, const struct address_list *list, bool secure,
		      struct error *error)
{
	char text[ADDRESS_TEXT_BYTES];

	for (size_t i = 0; i < list->count; i++) {
		struct endpoint *endpoint = &endpoints->items[endpoints->count];
		struct address address = list->items[i];
		size_t fd_count = endpoints->worker_count;
		int *fds = listener_bind_group(&address, &fd_count, error);

		if (!fds)
			return false;
		*endpoint = (struct endpoint){ .secure = secure, .fds = fds, .fd_count = fd_count };
		snprintf(endpoint->url, sizeof(endpoint->url), "%s://%s", secure ? "https" : "http",
			 address_format(&address, text).data);
		endpoints->urls[endpoints->count++] = endpoint->url;
	}
	return true;
}

/* `address` may be NULL. */
static bool bind_for_peers(struct endpoints *endpoints, struct address *address, bool secure,
			   struct error *error)
{
	if (!address)
		return true;
	if (!bind_list(endpoints, &(struct address_list){ address, 1 }, secure, error))
		return false;
	endpoints->items[endpoints->count - 1].for_peers = true;
	return true;
}

bool endpoints_bind(struct endpoints *endpoints, const struct config *config, unsigned worker_count,
		    struct error *error)
{
	struct config_cluster *cluster = config->cluster;
	size_t count = config->listen.count + config->listen_tls.count + (cluster ? 2 : 0);

	endpoints->client_count = config->listen.count + config->listen_tls.count;
	endpoints->worker_count = worker_count;
	endpoints->items = calloc(count, sizeof(*endpoints->items));
	endpoints->urls = calloc(count, sizeof(*endpoints->urls));
	if (!endpoints->items || !endpoints->urls)
		return error_set(error, "out of memory");
	if (!bind_list(endpoints, &config->listen, false, error) ||
	    !bind_list(endpoints, &config->listen_tls, true, error))
		return false;
	return !cluster || (bind_for_peers(endpoints, &cluster->listen, true, error) &&
			    bind_for_peers(endpoints, cluster->listen_plaintext, false, error));
}

void endpoints_release(struct endpoints *endpoints)
{
	for (size_t i = 0; i < endpoints->count; i++) {
		int *fds = endpoints->items[i].fds;

		for (size_t j = 0; j < endpoints->items[i].fd_count; j++)
			if (fds[j] >= 0)
				listener_close(fds[j]);
		free(fds);
	}
	free(endpoints->items);
	free(endpoints->urls);
}
