#include "node/parts.h"

#include "upgrade/inheritance.h"

#define X(name) &name##_part,
const struct node_part *const node_parts[] = { NODE_PARTS(X, X) NULL };
#undef X

bool parts_check(struct reader *reader, struct config *config, const struct document_node *root)
{
	for_each_part(part)
		if (part->check && !part->check(reader, config, root))
			return false;
	return true;
}

bool parts_open(struct node *node, struct error *error)
{
	for_each_part(part)
		if (part->open && !part->open(node, error))
			return false;
	return true;
}

bool parts_acquire(struct node *node, struct error *error)
{
	for_each_part(part)
		if (part->acquire && !part->acquire(node, error))
			return false;
	return true;
}

bool parts_start(struct node *node, struct error *error)
{
	for_each_part(part)
		if (part->start && !part->start(node, error))
			return false;
	return true;
}

bool parts_serve(struct node *node, struct error *error)
{
	for_each_part(part)
		if (part->serve && !part->serve(node, error))
			return false;
	return true;
}

void parts_update(struct node *node)
{
	if (inheritance_has_passed())
		return;
	for_each_part(part)
		if (part->update)
			part->update(node);
}

void parts_reloaded(struct node *node, const struct config *config)
{
	for_each_part(part)
		if (part->reloaded)
			part->reloaded(node, config);
}

void parts_leave(struct node *node)
{
	for (size_t i = ARRAY_LENGTH(node_parts) - 1; i--;)
		if (node_parts[i]->leave)
			node_parts[i]->leave(node);
}

void parts_close(struct node *node)
{
	for (size_t i = ARRAY_LENGTH(node_parts) - 1; i--;)
		if (node_parts[i]->close)
			node_parts[i]->close(node);
}
