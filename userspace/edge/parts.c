#include "edge/parts.h"

#define X(name) &name##_part,
static const struct node_part *const parts[] = { NODE_PARTS(X) NULL };
#undef X

bool parts_open(struct node *node, struct error *error)
{
	for (size_t i = 0; parts[i]; i++)
		if (parts[i]->open && !parts[i]->open(node, error))
			return false;
	return true;
}

bool parts_start(struct node *node, struct error *error)
{
	for (size_t i = 0; parts[i]; i++)
		if (parts[i]->start && !parts[i]->start(node, error))
			return false;
	return true;
}

bool parts_serve(struct node *node, struct error *error)
{
	for (size_t i = 0; parts[i]; i++)
		if (parts[i]->serve && !parts[i]->serve(node, error))
			return false;
	return true;
}

void parts_update(struct node *node)
{
	for (size_t i = 0; parts[i]; i++)
		if (parts[i]->update)
			parts[i]->update(node);
}

void parts_leave(struct node *node)
{
	for (size_t i = ARRAY_LENGTH(parts) - 1; i--;)
		if (parts[i]->leave)
			parts[i]->leave(node);
}

void parts_close(struct node *node)
{
	for (size_t i = ARRAY_LENGTH(parts) - 1; i--;)
		if (parts[i]->close)
			parts[i]->close(node);
}
