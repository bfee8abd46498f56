/* Reads the description of a site: its `nodes`, and keys of a node's file for all of them. */
#include <stdarg.h>
#include <stdlib.h>

#include "cluster/authority.h"
#include "cluster/site/private.h"
#include "config/values.h"

#define MAX_DESCRIPTION_BYTES (4 * MIB)
#define DEFAULT_ETCD_MEMBERS 3

struct site_text site_format(const char *format, ...)
{
	struct site_text result;
	va_list arguments;

	va_start(arguments, format);
	if (vsnprintf(result.text, sizeof(result.text), format, arguments) >=
	    (int)sizeof(result.text))
		result.text[0] = '\0';
	va_end(arguments);
	return result;
}

struct site_text site_address(const struct site_node *node, unsigned port)
{
	char text[ADDRESS_TEXT_BYTES];
	const char *ip = ip_format(&node->addresses[0], text).data;

	return node->addresses[0].version == 6 ? site_format("[%s]:%u", ip, port)
					       : site_format("%s:%u", ip, port);
}

static bool is_taken(const struct site *site, const struct ip *ip)
{
	for (size_t i = 0; i < site->node_count; i++)
		for (size_t j = 0; j < ARRAY_LENGTH(site->nodes[i].addresses); j++)
			if (memcmp(&site->nodes[i].addresses[j], ip, sizeof(*ip)) == 0)
				return true;
	return false;
}

static bool read_addresses(struct reader *reader, struct site *site, struct site_node *node,
			   const struct document_node *given)
{
	bool is_list = given->kind == DOCUMENT_LIST;
	size_t count = is_list ? given->count : 1;

	for (size_t i = 0; i < MAX(count, 1); i++) {
		const struct document_node *item = is_list && count ? given->items[i] : given;
		struct slice length = item->text;
		struct ip ip = { 0 };

		if (item->kind != DOCUMENT_TEXT || !ip_parse(&ip, slice_cut(&length, '/')))
			return reader_fail(reader, item, "%s needs an address, such as 10.0.0.11",
					   node->name);
		if (i > 1 || ip.version == node->addresses[0].version)
			return reader_fail(reader, item,
					   "give %s at most one address for IPv4 and one for IPv6",
					   node->name);
		if (is_taken(site, &ip))
			return reader_fail(reader, item, "another node has the address %s too",
					   item->text.data);
		node->addresses[i] = ip;
		if (length.length &&
		    json_array_append_new(node->networks, json_string(item->text.data)) != 0)
			return reader_fail(reader, item, "out of memory");
	}
	return true;
}

static bool take_own_keys(struct site_node *node, const struct document_node *given)
{
	json_t *own = tree_from_document(given);

	json_object_del(own, "address");
	json_object_del(own, "etcd");

	bool taken = own && tree_merge(node->keys, own);

	json_decref(own);
	return taken;
}

static bool read_node(struct reader *reader, struct site *site, const json_t *shared,
		      const struct document_node *name, const struct document_node *given)
{
	struct site_node *node = &site->nodes[site->node_count++];
	const struct document_node *etcd = document_find(given, "etcd");
	struct error cause;

	list_init(&node->files);
	if (!cluster_name_is_valid(name->text) || name->text.data[0] == '.' ||
	    name->text.data[0] == '-')
		return reader_fail(reader, name,
				   "\"%s\" is not a name; begin with a letter or digit, "
				   "and " CLUSTER_NAME_RULE,
				   name->text.data);
	if (!authority_check_subject(name->text.data, &cause))
		return reader_fail(reader, name, "%s", cause.text);
	memcpy(node->name, name->text.data, name->text.length);
	node->networks = json_array();
	node->keys = json_deep_copy(shared);
	if (!node->networks || !node->keys ||
	    (given->kind == DOCUMENT_MAPPING && !take_own_keys(node, given)))
		return reader_fail(reader, name, "out of memory");
	return read_addresses(reader, site, node, document_find(given, "address") ?: given) &&
	       (!etcd || schema_read(reader, &switch_value, etcd, &node->runs_etcd));
}

static bool read_nodes(struct reader *reader, struct site *site, const json_t *shared,
		       const struct document_node *nodes)
{
	size_t count = nodes->count / 2, etcd_count = 0;

	if (nodes->kind != DOCUMENT_MAPPING || !count || count > CLUSTER_MAX_MEMBERS)
		return reader_fail(
			reader, nodes,
			"\"nodes\" must give 1 to %d names with their addresses, such as "
			"{edge1: 10.0.0.11}",
			CLUSTER_MAX_MEMBERS);
	for (size_t i = 0; i < count; i++) {
		/* Two members of etcd would only fail twice as often as one. */
		site->nodes[i].runs_etcd =
			count < DEFAULT_ETCD_MEMBERS ? !i : i < DEFAULT_ETCD_MEMBERS;
		if (!read_node(reader, site, shared, nodes->items[2 * i], nodes->items[2 * i + 1]))
			return false;
		etcd_count += site->nodes[i].runs_etcd;
	}
	return etcd_count || json_object_get(json_object_get(shared, "cluster"), "etcd") ||
	       reader_fail(reader, nodes, "no node runs etcd, so name one in cluster.etcd");
}

static bool read_root(struct reader *reader, struct site *site, const struct document_node *root)
{
	static const struct key port_key = KEY(site, "plaintext_port", plaintext_port, number_value,
					       "", .min = 1, .max = 65535);
	const struct document_node *port = document_find(root, port_key.name);

	if (port && !schema_read_key(reader, &port_key, port, site))
		return false;

	json_t *shared = tree_from_document(root);

	json_object_del(shared, "nodes");
	json_object_del(shared, port_key.name);

	bool read = shared ? read_nodes(reader, site, shared,
					document_find(root, "nodes") ?: &document_nowhere)
			   : reader_fail(reader, root, "out of memory");

	json_decref(shared);
	return read;
}

bool site_read(struct site *site, struct error *error)
{
	const struct config_flags flags = { .file = site->order->description };
	struct buffer text = { 0 };
	struct arena arena;
	struct reader reader = { .flags = &flags, .arena = &arena, .error = error };

	arena_init(&arena, 16 * MAX_DESCRIPTION_BYTES);

	const struct document_node *root =
		reader_read_file(&flags, flags.file, MAX_DESCRIPTION_BYTES, &text, error)
			? document_parse(flags.file, buffer_slice(&text), &arena, error)
			: NULL;
	bool read = root && read_root(&reader, site, root);

	arena_release(&arena);
	buffer_release(&text);
	return read;
}

void site_release(struct site *site)
{
	for (struct site_node *node = site->nodes; node < site->nodes + site->node_count; node++) {
		json_decref(node->networks);
		json_decref(node->keys);
		for (struct list *link; (link = list_pop(&node->files));) {
			struct site_file *file = CONTAINER_OF(link, struct site_file, link);

			buffer_release(&file->contents);
			free(file);
		}
	}
}
