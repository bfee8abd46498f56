#include "node/consistency.h"

#include <grp.h>
#include <pwd.h>

#include "cluster/settings.h"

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

/* Only warnings, since the file may be meant for another machine. */
static void review_accounts(struct reader *reader, const struct config *config,
			    const struct document_node *root)
{
	const struct document_node *control = schema_place(root, "control", false);

	if (config->user && !getpwnam(config->user))
		reader_warn(reader, schema_place(root, "user", false)->line,
			    "there is no user \"%.64s\"; create it", config->user);
	if (config->control.group && !getgrnam(config->control.group))
		reader_warn(reader, schema_place(control, "group", false)->line,
			    "there is no group \"%.64s\"; create it", config->control.group);
}

bool consistency_check(struct reader *reader, const struct config *config,
		       const struct document_node *root)
{
	const struct config_flags *flags = reader->flags;
	const struct document_node *tls = schema_place(root, "listen_tls", flags->listen_tls.count);
	bool has_certificate = config->certificates.count;

	if (flags->warn)
		review_accounts(reader, config, root);
	for (size_t i = 0; i < config->zones.count; i++)
		has_certificate |= config->zones.items[i].certificates.count > 0;
	if (config->listen_tls.count && !has_certificate)
		return reader_fail(reader, tls, "a TLS listener needs %s",
				   config->file ? "\"certificates\", for the node or for a zone"
						: "--cert FILE and --key FILE");
	if (config->cluster &&
	    !check_addresses(reader, config, &(struct address_list){ &config->cluster->listen, 1 },
			     schema_place(root, "cluster", false)))
		return false;
	return check_addresses(reader, config, &config->admin.listen,
			       schema_place(root, "admin", false)) &&
	       check_addresses(reader, config, &config->listen_tls, tls) &&
	       check_addresses(reader, config, &config->listen,
			       schema_place(root, "listen", flags->listen.count));
}
