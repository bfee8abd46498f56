#include "edge/config/consistency.h"

/* Where a key is written, unless a flag has replaced it. */
static const struct document_node *place_of(const struct document_node *root, const char *key,
					    bool replaced)
{
	return (replaced ? NULL : document_find(root, key)) ?: &document_nowhere;
}

static bool check_has_zones(struct reader *reader, const struct config *config,
			    const struct document_node *root)
{
	return config->zones.count || config->cluster ||
	       reader_fail(reader, root, "there is nothing to serve; %s",
			   config->file ? "add \"zones\", or give --origin URL"
					: "give --origin URL or --config FILE");
}

static bool check_token_zones(struct reader *reader, const struct config *config,
			      const struct config_token *token)
{
	for (size_t i = 0; i < token->zones.count; i++) {
		struct suggestion suggestion = { .word = token->zones.items[i] };
		const struct zone *zone = config_find_zone(config, suggestion.word);

		if (zone) {
			token->zones.items[i] = zone->name;
			continue;
		}
		if (config->cluster) /* it may be published */
			continue;
		for (size_t j = 0; j < config->zones.count; j++)
			suggestion_consider(&suggestion, config->zones.items[j].name.data);
		if (suggestion.best)
			return reader_fail(reader, token,
					   "there is no zone \"%s\"; did you mean \"%s\"?",
					   suggestion.word.data, suggestion.best);
		return reader_fail(reader, token, "there is no zone \"%s\"", suggestion.word.data);
	}
	return true;
}

static bool finish_admin(struct reader *reader, struct config *config,
			 const struct document_node *root)
{
	struct config_admin *admin = &config->admin;

	if (!admin->listen.count)
		return true;
	if (!admin->certificates.count)
		admin->certificates = config->certificates;
	if (!admin->certificates.count)
		return reader_fail(reader, place_of(root, "admin", false),
				   "the admin listener needs \"certificates\"");
	for (size_t i = 0; i < admin->tokens.count; i++)
		if (!check_token_zones(reader, config, &admin->tokens.items[i]))
			return false;
	return true;
}

static size_t count_address(const struct address_list *list, const struct address *address)
{
	size_t count = 0;

	for (size_t i = 0; i < list->count; i++)
		count += memcmp(&list->items[i], address, address_size(address)) == 0;
	return count;
}

static size_t count_peer_address(struct config_cluster *cluster, const struct address *address)
{
	if (!cluster)
		return 0;

	struct address_list plaintext = { cluster->listen_plaintext, !!cluster->listen_plaintext };

	return count_address(&(struct address_list){ &cluster->listen, 1 }, address) +
	       count_address(&plaintext, address);
}

/* Workers share their ports, so the kernel would let two listeners split one between them. */
static bool check_addresses(struct reader *reader, const struct config *config,
			    const struct address_list *list, const struct document_node *place)
{
	for (size_t i = 0; i < list->count; i++) {
		const struct address *address = &list->items[i];
		size_t uses = count_address(&config->listen, address) +
			      count_address(&config->listen_tls, address) +
			      count_address(&config->admin.listen, address) +
			      count_peer_address(config->cluster, address);
		char text[ADDRESS_TEXT_BYTES];

		if (uses > 1 && address_port(address))
			return reader_fail(reader, place, "two listeners have the address %s",
					   address_format(address, text).data);
	}
	return true;
}

static bool check_listeners(struct reader *reader, const struct config *config,
			    const struct document_node *root)
{
	const struct config_flags *flags = reader->flags;
	const struct document_node *tls = place_of(root, "listen_tls", flags->listen_tls.count);
	bool has_certificate = config->certificates.count;

	for (size_t i = 0; i < config->zones.count; i++)
		has_certificate |= config->zones.items[i].certificates.count > 0;
	if (config->kernel.interfaces.count && !config->service_addresses.count)
		return reader_fail(reader, place_of(root, "kernel", false),
				   "XDP needs \"service_addresses\", the addresses that it guards");
	if (config->listen_tls.count && !has_certificate)
		return reader_fail(reader, tls, "a TLS listener needs %s",
				   config->file ? "\"certificates\", for the node or for a zone"
						: "--cert FILE and --key FILE");
	if (config->cluster &&
	    !check_addresses(reader, config, &(struct address_list){ &config->cluster->listen, 1 },
			     place_of(root, "cluster", false)))
		return false;
	return check_addresses(reader, config, &config->admin.listen,
			       place_of(root, "admin", false)) &&
	       check_addresses(reader, config, &config->listen_tls, tls) &&
	       check_addresses(reader, config, &config->listen,
			       place_of(root, "listen", flags->listen.count));
}

static bool check_stores(struct reader *reader, const struct config *config,
			 const struct document_node *root)
{
	const struct config_store *stores = config->stores.items;

	for (size_t i = 0; i < config->stores.count; i++) {
		for (size_t j = 0; stores[i].path && j < i; j++)
			if (stores[j].path && strcmp(stores[i].path, stores[j].path) == 0)
				return reader_fail(
					reader,
					place_of(root, "stores", reader->flags->stores.count),
					"two stores have the path %s", stores[i].path);
	}
	return true;
}

bool consistency_check(struct reader *reader, struct config *config,
		       const struct document_node *root)
{
	return check_has_zones(reader, config, root) && finish_admin(reader, config, root) &&
	       check_listeners(reader, config, root) && check_stores(reader, config, root);
}
