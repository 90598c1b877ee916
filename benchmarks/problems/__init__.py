"""Problems with exact answers, written through the public interface of isopt."""
