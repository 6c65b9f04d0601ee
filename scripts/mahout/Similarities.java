import java.io.File;
import org.apache.mahout.cf.taste.common.Weighting;
import org.apache.mahout.cf.taste.impl.model.file.FileDataModel;
import org.apache.mahout.cf.taste.model.DataModel;
import org.apache.mahout.cf.taste.similarity.ItemSimilarity;

/** Prints "item item similarity" for items 0 to N - 1: Similarities RATINGS.csv N MEASURE weighted|plain */
public class Similarities {
    public static void main(String[] args) throws Exception {
        DataModel ratings = new FileDataModel(new File(args[0]));
        Class<?> measure = Class.forName("org.apache.mahout.cf.taste.impl.similarity." + args[2]);
        ItemSimilarity similarity = (ItemSimilarity) (args[3].equals("weighted")
            ? measure.getConstructor(DataModel.class, Weighting.class).newInstance(ratings, Weighting.WEIGHTED)
            : measure.getConstructor(DataModel.class).newInstance(ratings));
        int items = Integer.parseInt(args[1]);
        for (int a = 0; a < items; a++) {
            for (int b = 0; b < items; b++) {
                System.out.println(a + " " + b + " " + similarity.itemSimilarity(a, b));
            }
        }
    }
}
