/* BIRD 2's configuration. It follows the devices of beacon.h, so no change of state rewrites it. */
#pragma once

#include "anycast/settings.h"
#include "base/buffer.h"

/* BIRD listens on every address for a neighbour that has no `source`. */
void bird_write_configuration(struct buffer *out, const struct config_anycast *settings,
			      const struct ip_list *service_addresses);

/* Gives a neighbour without a `source` this machine's one address on their link, if there is one.
 */
void bird_find_source(struct config_neighbor *neighbor, const struct ip_list *service_addresses);

bool bird_is_service_address(const struct ip *ip, const struct ip_list *service_addresses);
