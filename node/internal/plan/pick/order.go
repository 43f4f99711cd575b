package pick

import (
	"cmp"
	"slices"
	"strings"
)

// Names are compared one dotted component at a time. Two components are ordered
// by their rank, then naturally; these lists give the ranks, earliest first.
// Components that are in no list rank with the layers.
var (
	// Outside a numbered layer.
	modelOrder = ranks(
		"vision_tower vision_model vision_encoder visual audio_tower v",
		"multi_modal_projector mm_projector mm",
		"shared embeddings embedding embed embed_tokens embed_in tok_embeddings word_embeddings wte token_embd "+
			"token_embedding patch_embed patch_embedding patch_embd cls_token",
		"position_embeddings position_embedding position_ids embed_positions wpe position_embd pos_embed rope_freqs",
		"token_type_embeddings token_types",
		"word_embeddings_layernorm layernorm_embedding token_embd_norm pre_layrnorm ln_pre",
		"encoder enc",
		"",
		"decoder dec",
		"norm norm_f ln_f layernorm layer_norm final_norm final_layernorm final_layer_norm output_norm post_layernorm ln_post",
		"pooler merger",
		"lm_head output head embed_out cls classifier score qa_outputs proj_out",
	)
	// Inside one.
	layerOrder = ranks(
		"input_layernorm ln_1 attn_norm attention_norm norm1 layer_norm1 layernorm_before",
		"self_attn attn attention self_attention selfattention self",
		"q_proj q query wq attn_q c_attn qkv qkv_proj attn_qkv query_key_value",
		"q_norm attn_q_norm",
		"k_proj k key wk attn_k",
		"k_norm attn_k_norm",
		"v_proj v value wv attn_v",
		"o_proj o out_proj attn_output self_attn_layer_norm",
		"encoder_attn cross_attn crossattention encdecattention",
		"post_attention_layernorm ln_2 ffn_norm norm2 layer_norm2 layernorm_after attn_output_norm pre_feedforward_layernorm",
		"mlp feed_forward block_sparse_moe intermediate densereludense",
		"gate router ffn_gate_inp",
		"gate_proj gate_up_proj ffn_gate ffn_gate_exps w1 c_fc fc1 wi wi_0",
		"up_proj ffn_up ffn_up_exps w3 wi_1",
		"down_proj ffn_down ffn_down_exps w2 c_proj fc2 wo dense",
		"",
		"output",
		"layernorm layer_norm final_layer_norm layer_output_norm post_feedforward_layernorm",
	)
)

// ranks numbers groups of words so that the empty group is zero.
func ranks(groups ...string) map[string]int {
	rank := map[string]int{}
	for i, group := range groups {
		for word := range strings.FieldsSeq(group) {
			rank[word] = i - slices.Index(groups, "")
		}
	}
	return rank
}

type component struct {
	rank int
	text string
}

// RunOrder returns the indexes of names in the order in which a model uses the
// tensors: embeddings, layers by number (attention before the feed-forward
// part), the final norm, the head. Other names are in natural order, and equal
// names keep theirs.
func RunOrder(names []string) []int {
	keys := make([][]component, len(names))
	order := make([]int, len(names))
	for i, name := range names {
		order[i], keys[i] = i, components(name)
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(slices.CompareFunc(keys[a], keys[b], compareComponents), cmp.Compare(a, b))
	})
	return order
}

func components(name string) []component {
	// Past any real name's depth the rest stays whole, which bounds memory.
	const most = 32
	name = strings.ReplaceAll(name, "/", ".")
	key := make([]component, min(strings.Count(name, ".")+1, most))
	table := modelOrder
	for i := range key {
		part := name
		if i < len(key)-1 {
			part, name, _ = strings.Cut(name, ".")
		}
		key[i] = component{table[strings.ToLower(part)], part}
		if part != "" && digits(part) == len(part) {
			table = layerOrder
		}
	}
	return key
}

func compareComponents(a, b component) int {
	if a == b {
		return 0
	}
	if a.rank != b.rank {
		return cmp.Compare(a.rank, b.rank)
	}
	if order := natural(a.text, b.text); order != 0 {
		return order
	}
	return strings.Compare(a.text, b.text)
}

// natural compares runs of digits by value, and everything else by byte.
func natural(a, b string) int {
	for a != "" && b != "" {
		i, j := digits(a), digits(b)
		order := cmp.Compare(a[0], b[0])
		if i > 0 && j > 0 {
			x, y := strings.TrimLeft(a[:i], "0"), strings.TrimLeft(b[:j], "0")
			order = cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
		}
		if order != 0 {
			return order
		}
		a, b = a[max(i, 1):], b[max(j, 1):]
	}
	return cmp.Compare(len(a), len(b))
}

// digits counts those that s starts with.
func digits(s string) int {
	n := 0
	for n < len(s) && s[n] >= '0' && s[n] <= '9' {
		n++
	}
	return n
}
